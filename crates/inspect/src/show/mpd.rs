//! The MPD: Periods, AdaptationSets, descriptors, keys and segments.

use std::collections::BTreeSet;

use bcast_dash::sea::{self, Algorithm, Cipher, Iv, KeySystem};
use bcast_dash::smartcard::{KidType, Signalling};
use bcast_dash::{Descriptor, Level, Mpd, Period, Protection, Representation, Resource, Segment, System, Url};
use bcast_media::{Obpd, Pssh};
use bcast_mikey::Kid;
use bcast_text::Hex;
use bcast_text::xml::Document;

use super::short_url;
use crate::chain::Chain;
use crate::check::rules;
use crate::inspector::Inspector;
use crate::media::Scan;
use crate::tree::{date, shown};
use crate::{Error, Node};

fn resource(resource: &Resource, home: &Url) -> String {
    short_url(&resource.url, home) + &resource.range.map(|range| format!(" bytes {range}")).unwrap_or_default()
}

impl Inspector<'_> {
    pub fn mpd(&mut self, document: &Document, bytes: &[u8], url: &Url) -> Result<Node, Error> {
        if self.options.check {
            self.check_markup(&document.root);
        }
        let mpd = match Mpd::parse(bytes, url) {
            Ok(mpd) => mpd,
            Err(cause) if self.options.check && document.root.is("MPD") => {
                return Ok(Node::new("MPD").holding([self.damaged("", cause)]));
            }
            Err(cause) => return Err(cause.into()),
        };
        mpd.warnings.iter().for_each(|warning| self.findings.add(&rules::READABLE, "", warning));
        mpd.remote_elements.iter().for_each(|remote| self.findings.unchecked(remote));
        let notes: Vec<_> = mpd.warnings.iter().map(shown).chain(mpd.remote_elements.iter().map(shown)).collect();
        let node = Node::new("MPD")
            .with("type", if mpd.dynamic { "dynamic" } else { "static" })
            .maybe("duration", mpd.duration)
            .maybe("available_from", mpd.availability_start_time.and_then(date))
            .maybe("published", mpd.publish_time.and_then(date))
            .maybe("update_period", mpd.minimum_update_period)
            .maybe("time_shift", mpd.time_shift_buffer_depth)
            .list("locations", &mpd.locations)
            .holding(self.some(notes.into_iter(), |_, note| Node::new("warning").with("text", note)))
            .holding(self.all(mpd.periods.iter(), |this, period| this.period(period, url)));
        if self.options.check {
            self.check_presentation(&mpd);
        }
        Ok(node)
    }

    fn period(&mut self, period: &Period, home: &Url) -> Node {
        let sets: Vec<_> = period.representations.chunk_by(|a, b| a.adaptation_set() == b.adaptation_set()).collect();
        let sets = self.all(sets.into_iter(), |this, set| {
            let is_own = |descriptor: &Descriptor| descriptor.level == Level::Representation;
            let shared = this.protection(set[0].protection(), &|descriptor| !is_own(descriptor), home);
            let representations = this.all(set.iter(), |this, representation| {
                let own = this.protection(representation.protection(), &is_own, home);
                this.representation(representation, own, home)
            });
            Node::named("AdaptationSet", set[0].adaptation_set() + 1)
                .maybe("content", set[0].content_type())
                .maybe("language", set[0].language())
                .holding(shared)
                .holding(representations)
        });
        Node::named("Period", period.id.as_deref().unwrap_or_default())
            .with("line", period.line)
            .maybe("start", period.start)
            .maybe("duration", period.duration)
            .holding(sets)
    }

    /// The chosen descriptors, and the keys that they speak of.
    fn protection(&mut self, protection: &Protection, chosen: &dyn Fn(&Descriptor) -> bool, home: &Url) -> Vec<Node> {
        let descriptors: Vec<_> = protection.descriptors().filter(|descriptor| chosen(descriptor)).collect();
        let mut scan = Scan::default();
        let mut nodes =
            self.all(descriptors.iter(), |this, descriptor| this.descriptor(descriptor, protection, &mut scan, home));
        if scan.chain.is_signalled {
            let defaults = protection.default_kids().iter().copied().filter(|kid| kid.0 != [0; 16]);
            let kids: BTreeSet<_> = defaults.chain(scan.chain.listed_kids()).collect();
            nodes.extend(scan.chain.nodes(
                self,
                kids.into_iter().collect(),
                &protection.smartcard().collect::<Vec<_>>(),
                Some(home),
            ));
        }
        nodes
    }

    pub fn descriptor(
        &mut self,
        descriptor: &Descriptor,
        protection: &Protection,
        scan: &mut Scan,
        home: &Url,
    ) -> Node {
        let place = format!("the descriptor of line {}", descriptor.line);
        let node = Node::named("protection", descriptor.name())
            .with("line", descriptor.line)
            .maybe("scheme_URI", (descriptor.name() != descriptor.scheme_uri).then_some(&*descriptor.scheme_uri))
            .maybe("value", descriptor.value.as_deref())
            .list("default_KIDs", descriptor.default_kids.iter().take(self.options.limit));
        match &descriptor.system {
            System::Smartcard(signalling) => self.smartcard(node, signalling, &place, &mut scan.chain, home),
            System::Sea(encryption) => sea(node, encryption, protection),
            System::PlayReady(found) => {
                let objects = [("cenc:pssh", &found.pssh), ("mspr:pro", &found.pro)].into_iter();
                let objects = objects.filter_map(|(name, object)| {
                    Some(Node { name: Some(name.into()), ..self.playready(object.as_ref()?) })
                });
                let kid =
                    found.kid.map(|written| found.kid_matching(protection.default_kids()).unwrap_or(Kid(written)));
                node.maybe("mspr_KID", kid.map(shown))
                    .maybe("is_encrypted", found.is_encrypted)
                    .maybe("IV_size", found.iv_size)
                    .holding(objects)
            }
            _ => node.holding(descriptor.pssh.as_ref().map(|bytes| match Pssh::parse(bytes) {
                Ok(pssh) => scan.pssh(self, &pssh, &place),
                Err(fault) => {
                    self.findings.add(&rules::READABLE, &place, format_args!("its cenc:pssh: {fault}"));
                    Node::new("warning").with("text", format!("its cenc:pssh cannot be read: {fault}"))
                }
            })),
        }
    }

    fn smartcard(&mut self, node: Node, found: &Signalling, place: &str, chain: &mut Chain, home: &Url) -> Node {
        chain.is_signalled = true;
        let obpd = found.pssh_data.as_ref().map(|bytes| match Obpd::parse(bytes) {
            Ok(obpd) => self.obpd(&obpd, Some(&found.kids), place, chain),
            Err(fault) => self.damaged(place, format_args!("its PsshData is not a whole obpd box: {fault}")),
        });
        let http = found.http.as_ref().map(|http| {
            let id = if http.kid_type == KidType::Kid { "KID" } else { "STKM_KID" };
            Node::named("STKM_location", "HTTP")
                .maybe("template", http.url_template.as_ref().map(|url| short_url(url, home)))
                .maybe("ID", http.url_template.as_ref().map(|_| id))
                .maybe("URL", http.alternative_url.as_ref().map(|url| short_url(url, home)))
        });
        let flute = found.flute.as_ref().map(|flute| {
            Node::named("STKM_location", "FLUTE")
                .with("address", shown(flute.destination))
                .maybe("from", flute.source.map(shown))
                .with("TSI", flute.tsi)
                .maybe("TOI", flute.toi.map(shown))
                .with("has_FDT", flute.has_fdt)
                .maybe("location", flute.content_location.as_deref())
        });
        let udp = found.udp.map(|address| Node::named("STKM_location", "UDP").with("address", shown(address)));
        node.list("KIDs", found.kids.iter().take(self.options.limit))
            .holding([obpd, http, flute, udp].into_iter().flatten())
    }

    fn representation(&mut self, found: &Representation, own: Vec<Node>, home: &Url) -> Node {
        let (protection, count) = (found.protection(), found.segment_count());
        let at = |position| found.segment(position).map(|segment| resource(&segment.resource, home));
        let authenticity = protection.authenticity().map(|element| {
            let algorithm = match &element.algorithm {
                Algorithm::Sha256 => "SHA-256",
                Algorithm::HmacSha1 => "HMAC-SHA-1",
                Algorithm::Other(uri) => uri,
                _ => "other",
            };
            Node::named("authenticity", algorithm)
                .with("line", element.line)
                .with("essential", element.essential)
                .maybe("tag_bits", element.tag_bits)
        });
        let is_listed = protection.sea().is_some() || protection.authenticity().next().is_some();
        let segments = self.listing(found.segments().take_while(|_| is_listed), count, self.options.limit, |_, it| {
            segment(found, &it, home)
        });
        Node::named("Representation", found.id())
            .with("line", found.line())
            .maybe("MIME_type", found.mime_type())
            .maybe("codecs", found.codecs())
            .with("bandwidth", found.bandwidth())
            .maybe("resolution", found.resolution().map(|(width, height)| format!("{width}x{height}")))
            .list("other_base_URLs", found.base_urls().skip(1).map(|url| short_url(url, home)))
            .maybe("init", found.init().map(|init| resource(&init, home)))
            .maybe("index", found.index().map(|index| resource(&index, home)))
            .maybe("index_range", found.index_range().map(shown))
            .maybe("template", found.media_template())
            .maybe("segments", count)
            .maybe("endless", count.is_none().then_some(true))
            .maybe("first", at(0))
            .maybe("last", count.filter(|count| *count > 1).and_then(|count| at(count - 1)))
            .holding(own)
            .holding(authenticity)
            .holding(segments)
    }
}

fn sea(node: Node, found: &sea::Encryption, protection: &Protection) -> Node {
    let cipher = match &found.cipher {
        Cipher::Aes128Cbc => "AES-128-CBC",
        Cipher::Aes128Gcm => "AES-128-GCM",
        Cipher::Other(uri) => uri,
        _ => "other",
    };
    let licences = found.licences.iter().map(|licence| {
        let source = match protection.key_system(licence) {
            KeySystem::Baseline => "HTTP",
            KeySystem::Smartcard => "the smartcard",
            _ => "another system",
        };
        Node::named("key_system", &licence.key_system).with("keys_from", source)
    });
    node.with("cipher", cipher)
        .with("key_bytes", found.key_length)
        .with("IV_bytes", found.iv_length)
        .maybe("tag_bytes", Some(found.tag_length).filter(|length| *length > 0))
        .with("early_availability", found.early_availability)
        .holding(licences)
}

fn segment(representation: &Representation, found: &Segment, home: &Url) -> Node {
    let protection = representation.protection();
    let tags =
        protection.authenticity().filter_map(|element| element.urls(representation, &found.resource, Some(found)).ok());
    let node = Node::named("segment", found.number)
        .with("URL", resource(&found.resource, home))
        .list("tags", tags.map(|urls| short_url(&urls.tag, home)));
    let period = match representation.cryptoperiod(found) {
        Ok(Some(period)) => period,
        Ok(None) => return node.maybe("encrypted", protection.sea().map(|_| false)),
        Err(cause) => return node.with("fault", shown(cause)),
    };
    let iv = match &period.iv {
        Iv::Given(bytes) => shown(Hex(bytes)),
        Iv::Fetched(url) => format!("from {}", short_url(url, home)),
        Iv::Encrypted { block, length } => {
            format!("the first {length} bytes of {} encrypted under the key", Hex(block))
        }
        _ => "other".into(),
    };
    let span = match period.length {
        Some(length) => format!("{}-{}", period.first_number, period.first_number.saturating_add(length - 1)),
        None => format!("{}-end", period.first_number),
    };
    let is_gcm = protection.sea().is_some_and(|sea| sea.cipher == Cipher::Aes128Gcm);
    node.with("cryptoperiod", span)
        .with("key_URI", short_url(&period.key_url, home))
        .maybe("STKM_KID", period.kid().and_then(Kid::implicit_stkm_kid).map(shown))
        .with("IV", iv)
        .maybe("AAD", is_gcm.then(|| shown(Hex(&period.aad))))
        .list("licences", period.licence_urls.iter().flatten().map(|url| short_url(url, home)))
}
