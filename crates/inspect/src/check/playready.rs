//! The PlayReady document's rules about descriptors, headers and `tenc`.

use std::collections::BTreeSet;

use bcast_dash::playready::{Header, Signalling, swap_byte_order};
use bcast_dash::{Descriptor, Level, Protection, System};
use bcast_media::Scheme;
use bcast_mikey::Kid;

use super::rules;
use crate::inspector::Inspector;
use crate::media::Scan;

fn kids_of(header: &Header) -> BTreeSet<Kid> {
    header.keys.iter().map(|key| key.kid).collect()
}

fn named(kids: impl IntoIterator<Item = Kid>) -> Vec<Kid> {
    kids.into_iter().filter(|kid| kid.0 != [0; 16]).collect()
}

impl Inspector<'_> {
    /// The rules about the generic descriptor, which hold with or without PlayReady.
    pub fn check_generic(&mut self, protection: &Protection, scan: &Scan) {
        let Some(generic) = protection.descriptors().find(|found| matches!(found.system, System::Mp4Protection(_)))
        else {
            return;
        };
        let place = format!("line {}", generic.line);
        for (track, scheme, defaults) in scan.encrypted() {
            let is_piff = matches!(scheme, Scheme::PiffCtr | Scheme::PiffCbc);
            if let Some(value) = protection.scheme().filter(|value| !is_piff && *value != scheme.to_string()) {
                self.findings.add(
                    &rules::PR_SCHEME,
                    &place,
                    format_args!("it is {value}, but track {track} has {scheme}"),
                );
            }
            if !generic.default_kids.is_empty() && !generic.default_kids.contains(&defaults.kid) {
                self.findings.add(
                    &rules::PR_DEFAULT_KID_TENC,
                    &place,
                    format_args!("it lacks {}, of track {track}", defaults.kid),
                );
            }
        }
        if generic.default_kids.is_empty() {
            self.findings.add(&rules::PR_DEFAULT_KID, &place, "it has none");
        }
    }

    pub fn check_playready(&mut self, protection: &Protection, scan: &Scan, representation: &str) {
        let own = protection.descriptors().find_map(|descriptor| match &descriptor.system {
            System::PlayReady(signalling) => Some((descriptor, signalling)),
            _ => None,
        });
        let Some((descriptor, found)) = own else {
            scan.playready.iter().for_each(|(place, _)| {
                self.findings.add(&rules::PR_DESCRIPTOR, representation, format_args!("only {place} signals PlayReady"))
            });
            return;
        };
        let place = format!("line {}", descriptor.line);
        self.check_playready_descriptor(protection, descriptor, found, &place);
        if scan.movie.is_some() && !scan.moov_has_playready && found.pssh.is_none() && found.pro.is_none() {
            self.findings.add(&rules::PR_OBJECT_PRESENT, &place, "neither has one");
        }

        let in_mpd = [("cenc:pssh", &found.pssh), ("mspr:pro", &found.pro)].into_iter();
        let in_mpd: Vec<_> =
            in_mpd.filter_map(|(name, object)| Some((name, object.as_ref()?.header.as_ref()?))).collect();
        let in_moov = scan
            .playready
            .as_ref()
            .filter(|_| scan.moov_has_playready)
            .and_then(|(place, object)| Some((&**place, object.header.as_ref()?)));
        let all: Vec<_> = in_mpd.iter().copied().chain(in_moov).filter(|(_, header)| !header.keys.is_empty()).collect();
        for pair in all.windows(2).filter(|pair| kids_of(pair[0].1) != kids_of(pair[1].1)) {
            self.findings.add(&rules::PR_HEADERS_AGREE, &place, format_args!("{} and {} differ", pair[0].0, pair[1].0));
        }

        // Without the media, cenc:default_KID stands for tenc.
        let tracks = || scan.encrypted().map(|(_, _, defaults)| defaults);
        let kids = if scan.movie.is_some() {
            named(tracks().map(|tenc| tenc.kid))
        } else {
            named(protection.default_kids().iter().copied())
        };
        in_mpd.iter().for_each(|(name, header)| self.check_header_kids(header, &kids, &place, name));
        if found.kid.is_some() && !kids.is_empty() && found.kid_matching(&kids).is_none() {
            self.findings.add(
                &rules::PR_FIELDS,
                &place,
                format_args!("mspr:kid is not {} in either byte order", kids[0]),
            );
        }
        for tenc in tracks() {
            if found.is_encrypted.is_some_and(|stated| stated != (tenc.is_protected != 0))
                || found.iv_size.is_some_and(|size| size != tenc.iv_size)
            {
                self.findings.add(
                    &rules::PR_FIELDS,
                    &place,
                    format_args!("tenc has isProtected {} and an IV size of {}", tenc.is_protected, tenc.iv_size),
                );
            }
        }
        if found.iv_size == Some(16) || tracks().any(|tenc| tenc.iv_size == 16) {
            self.findings.add(&rules::PR_IV_8, &place, "they have 16");
        }
    }

    fn check_playready_descriptor(
        &mut self,
        protection: &Protection,
        descriptor: &Descriptor,
        found: &Signalling,
        place: &str,
    ) {
        let generic = |other: &Descriptor| {
            matches!(other.system, System::Mp4Protection(_)) && other.level != Level::Representation
        };
        if !protection.descriptors().any(generic) {
            self.findings.add(&rules::PR_GENERIC, place, "its AdaptationSet has none");
        } else if protection.scheme() != Some("cenc") {
            self.findings.add(
                &rules::PR_GENERIC,
                place,
                format_args!("the value is {:?}", protection.scheme().unwrap_or_default()),
            );
        }
        if descriptor.level == Level::Representation {
            self.findings.add(&rules::PR_LEVEL, place, "it is in a Representation");
        }
        if descriptor.value.as_deref() != Some("MSPR 2.0") {
            self.findings.add(
                &rules::PR_VALUE,
                place,
                format_args!("it is {:?}", descriptor.value.as_deref().unwrap_or_default()),
            );
        }
        if let Some(size) =
            found.iv_size.filter(|size| ![8, 16].contains(size) && (*size != 0 || found.is_encrypted != Some(false)))
        {
            self.findings.add(&rules::PR_IV_SIZE, place, format_args!("it is {size}"));
        }
        for (name, object) in [("cenc:pssh", &found.pssh), ("mspr:pro", &found.pro)] {
            match object {
                None => self.findings.add(&rules::PR_OBJECT_TWICE, place, format_args!("there is none in {name}")),
                Some(object) if object.header.is_none() => {
                    self.findings.add(&rules::PR_OBJECT_CONTENT, place, format_args!("{name} has no header"))
                }
                Some(object) if object.licence_store.is_some() => {
                    self.findings.add(&rules::PR_OBJECT_CONTENT, place, format_args!("{name} has a store"))
                }
                Some(_) => {}
            }
        }
    }

    /// The header in a `moov`, against that movie's tracks.
    pub fn check_media_header(&mut self, scan: &Scan) {
        if let Some((place, Some(header))) =
            scan.playready.as_ref().filter(|_| scan.moov_has_playready).map(|(place, object)| (place, &object.header))
        {
            self.check_header_kids(header, &named(scan.encrypted().map(|(_, _, tenc)| tenc.kid)), place, "its header");
        }
    }

    /// A 4.0 or 4.1 header has room for one KID, so with several tracks any of theirs will do.
    fn check_header_kids(&mut self, header: &Header, kids: &[Kid], place: &str, name: &str) {
        let listed = kids_of(header);
        let Some((first, wanted)) = listed.first().zip(kids.first()) else { return };
        if kids.iter().any(|kid| listed.contains(kid)) {
            return;
        }
        if kids.iter().any(|kid| listed.contains(&Kid(swap_byte_order(kid.0)))) {
            self.findings.add(&rules::PR_HEADER_KID, place, format_args!("{name} has the KID in big-endian order"));
        } else {
            self.findings.add(
                &rules::PR_HEADER_KID,
                place,
                format_args!("{name} names {first}, but the default KID is {wanted}"),
            );
        }
    }
}
