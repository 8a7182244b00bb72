//! File, application and service identifiers.

/// The master file.
pub const MF: u16 = 0x3F00;
/// Stands for the application that is selected.
pub const CURRENT_ADF: u16 = 0x7FFF;
/// The list of applications.
pub const EF_DIR: u16 = 0x2F00;
/// The card's serial number.
pub const EF_ICCID: u16 = 0x2FE2;
/// The subscriber's identity.
pub const EF_IMSI: u16 = 0x6F07;
/// The USIM's service table.
pub const EF_UST: u16 = 0x6F38;
/// Administrative data, with the length of the MNC.
pub const EF_AD: u16 = 0x6FAD;
/// RAND, B-TID and lifetime of the last bootstrapping.
pub const EF_GBABP: u16 = 0x6FD6;
/// The service keys held.
pub const EF_MSK: u16 = 0x6FD7;
/// The subscriber keys in use.
pub const EF_MUK: u16 = 0x6FD8;
/// The NAFs for which a key was derived.
pub const EF_GBANL: u16 = 0x6FDA;

/// How a USIM's AID begins.
pub const USIM_AID: [u8; 7] = [0xA0, 0x00, 0x00, 0x00, 0x87, 0x10, 0x02];
/// How a BSIM's AID begins.
pub const BSIM_AID: [u8; 7] = [0xA0, 0x00, 0x00, 0x04, 0x12, 0x00, 0x01];

/// The service number of GBA_U in EF_UST.
pub const SERVICE_GBA: usize = 68;
/// The service number of MBMS security.
pub const SERVICE_MBMS: usize = 69;
/// The service number of the BCAST Smartcard Profile.
pub const SERVICE_BCAST: usize = 75;

/// Whether a service table has the service with this number, counted from 1.
pub fn has_service(table: &[u8], service: usize) -> bool {
    service.checked_sub(1).is_some_and(|bit| table.get(bit / 8).is_some_and(|byte| byte >> (bit % 8) & 1 == 1))
}

/// The name of a file in this module.
pub fn name(id: u16) -> Option<&'static str> {
    Some(match id {
        MF => "MF",
        CURRENT_ADF => "the current application",
        EF_DIR => "EF_DIR",
        EF_ICCID => "EF_ICCID",
        EF_IMSI => "EF_IMSI",
        EF_UST => "EF_UST",
        EF_AD => "EF_AD",
        EF_GBABP => "EF_GBABP",
        EF_MSK => "EF_MSK",
        EF_MUK => "EF_MUK",
        EF_GBANL => "EF_GBANL",
        _ => return None,
    })
}

/// The `A0` object that names an SMK, in EF_MUK and in the command that deletes it.
pub fn smk_name(issuer: &str, btid: &str) -> alloc::vec::Vec<u8> {
    let (mut names, mut object) = Default::default();
    super::tlv::push(&mut names, 0x80, btid.as_bytes());
    super::tlv::push(&mut names, 0x82, issuer.as_bytes());
    super::tlv::push(&mut object, 0xA0, &names);
    object
}
