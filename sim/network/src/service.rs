//! The service keys that an issuer offers, and their file, `network.toml`.

use std::fmt::Write;

use bcast_mikey::{
    Credit, KeyDomain, Kid, LtkmData, Policy, PolicyGrant, SekId, ServiceKey, StkmKid, TerminalBinding, Validity,
};
use bcast_text::Hex;
use bcast_uicc::{
    SettingsError,
    settings::{self, Table, quoted},
};
use zeroize::Zeroizing;

/// What one issuer offers.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Service {
    /// The issuer's FQDN: IDi in its LTKMs, and the name in its realm.
    pub issuer: String,
    /// The service IDs that can be registered for. If there are none, any can.
    pub service_ids: Vec<String>,
    /// The service keys. A request for key number 0 gets all those of its group.
    pub keys: Vec<OfferedKey>,
    /// The explicit mapping, so that STKMs can be served by KID.
    pub kids: Vec<(Kid, StkmKid)>,
}

/// A service key with the rights that a subscriber gets to it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OfferedKey {
    /// The operator.
    pub domain: KeyDomain,
    /// The key's ID.
    pub id: SekId,
    /// The key and its validity.
    pub key: ServiceKey,
    /// The RAND of its LTKMs, which its STKMs were sealed with.
    pub rand: Vec<u8>,
    /// One LTKM is sent for each. With none, one plain MBMS LTKM is sent, and the validity must bound TEK IDs.
    pub rights: Vec<LtkmData>,
}

impl OfferedKey {
    /// A key with no rights yet.
    pub fn new(domain: KeyDomain, id: SekId, key: ServiceKey, rand: &[u8]) -> Self {
        Self { domain, id, key, rand: rand.into(), rights: Vec::new() }
    }
}

impl Service {
    /// An issuer with no keys yet.
    pub fn new(issuer: &str) -> Self {
        Self { issuer: issuer.into(), service_ids: Vec::new(), keys: Vec::new(), kids: Vec::new() }
    }

    /// Reads the TOML, in any common encoding.
    pub fn parse(file: &[u8]) -> Result<Self, SettingsError> {
        settings::parse(file, |table| {
            let issuer = table.need("issuer", Table::text)?.to_ascii_lowercase();
            if !bcast_gba::wire::is_host_name(&issuer) {
                return Err(table.error("issuer", "must be a host name, such as bsm.bcast.example"));
            }
            Ok(Self {
                issuer,
                service_ids: table.tables("service", |table| table.need("id", Table::text).map(String::from))?,
                keys: table.tables("key", read_key)?,
                kids: table.tables("kid", |table| {
                    Ok((table.need("kid", Table::parsed)?, table.need("stkm_kid", Table::parsed)?))
                })?,
            })
        })
    }

    /// The service as TOML, keys included.
    pub fn to_toml(&self) -> Zeroizing<String> {
        let mut text = Zeroizing::new(format!("format = 1\nissuer = {}\n", quoted(&self.issuer)));
        for id in &self.service_ids {
            let _ = write!(text, "\n[[service]]\nid = {}\n", quoted(id));
        }
        for OfferedKey { domain, id, key, rand, rights } in &self.keys {
            let ((low, high), key, rand) = (key.validity.bounds(), Hex(key.key.expose()), Hex(rand));
            let _ =
                write!(text, "\n[[key]]\ndomain = \"{domain}\"\nid = \"{id}\"\nkey = \"{key}\"\nrand = \"{rand}\"\n");
            let _ = write!(text, "low = {low}\nhigh = {high}\n");
            if !rights.is_empty() {
                let _ =
                    writeln!(text, "rights = [{}]", rights.iter().map(right_to_toml).collect::<Vec<_>>().join(", "));
            }
        }
        for (kid, stkm_kid) in &self.kids {
            let _ = write!(text, "\n[[kid]]\nkid = \"{kid}\"\nstkm_kid = \"{stkm_kid}\"\n");
        }
        text
    }
}

fn read_key(table: &mut Table<'_>) -> Result<OfferedKey, SettingsError> {
    let (domain, id, key) =
        (table.need("domain", Table::parsed)?, table.need("id", Table::parsed)?, table.need("key", Table::parsed)?);
    let rand = table.need("rand", |table, name| table.converted(name, bcast_text::hex))?;
    if rand.len() > 255 {
        return Err(table.error("rand", "is over 255 bytes; 16 are usual"));
    }
    let rights = table.tables("rights", read_right)?;
    let validity = match rights.is_empty() {
        true => Validity::TekIds { low: table.need("low", Table::number)?, high: table.need("high", Table::number)? },
        false => {
            Validity::Timestamps { low: table.need("low", Table::number)?, high: table.need("high", Table::number)? }
        }
    };
    Ok(OfferedKey { domain, id, key: ServiceKey::new(key, validity), rand, rights })
}

/// Policies are written in hex, as in the standard: `"0C"`.
fn read_policy(table: &mut Table<'_>, name: &'static str) -> Result<Option<Policy>, SettingsError> {
    table.converted(name, |text| bcast_text::hex_array(&format!("{text:0>2}")).map(|[code]| Policy(code)))
}

fn read_credit(table: &mut Table<'_>, set: &'static str, add: &'static str) -> Result<Option<Credit>, SettingsError> {
    match (table.number(set)?, table.number(add)?) {
        (Some(_), Some(_)) => Err(table.error(add, format_args!("and `{set}` are both given; keep one"))),
        (set, add) => Ok(set.map(Credit::Set).or(add.map(Credit::Add))),
    }
}

fn read_right(table: &mut Table<'_>) -> Result<LtkmData, SettingsError> {
    let mut data = LtkmData::default();
    if let Some(policy) = read_policy(table, "policy")? {
        let mut grant = PolicyGrant::new(policy);
        grant.cost = table.number("cost")?.unwrap_or(0);
        grant.count = read_credit(table, "count", "add_count")?.unwrap_or(grant.count);
        grant.purse = read_credit(table, "purse", "add_purse")?;
        grant.keep_credit = table.flag("keep_credit")?;
        data.grant = Some(grant);
    }
    if let Some(id) = table.number("tbk_id")? {
        data.terminal_binding =
            Some(TerminalBinding { id, issuer_uri: table.text("tbk_uri")?.unwrap_or_default().into() });
    }
    data.report_on = read_policy(table, "report_on")?;
    match data.emit().and_then(|bytes| LtkmData::parse(&bytes)) {
        Ok(sent) if sent == data => Ok(data),
        Ok(_) => Err(table.error("policy", "is given a cost, count or flag that it does not have; remove that")),
        Err(error) => Err(table.error("policy", format_args!("cannot be sent: {error}"))),
    }
}

fn right_to_toml(data: &LtkmData) -> String {
    let credit = |name, credit| match credit {
        Credit::Set(amount) => format!("{name} = {amount}"),
        Credit::Add(amount) => format!("add_{name} = {amount}"),
    };
    // Only the figures that the policy has reach the wire, and the file.
    let data = data.emit().and_then(|bytes| LtkmData::parse(&bytes)).unwrap_or_else(|_| data.clone());
    let mut fields = Vec::new();
    if let Some(grant) = &data.grant {
        fields.push(format!("policy = \"{:02X}\"", grant.policy.0));
        fields.extend(grant.policy.has_cost().then(|| format!("cost = {}", grant.cost)));
        fields.extend((grant.count != Credit::Set(0)).then(|| credit("count", grant.count)));
        fields.extend(grant.purse.map(|purse| credit("purse", purse)));
        fields.extend(grant.keep_credit.then(|| "keep_credit = true".into()));
    }
    fields
        .extend(data.terminal_binding.map(|tbk| format!("tbk_id = {}, tbk_uri = {}", tbk.id, quoted(&tbk.issuer_uri))));
    fields.extend(data.report_on.map(|policy| format!("report_on = \"{:02X}\"", policy.0)));
    format!("{{ {} }}", fields.join(", "))
}
