//! `peer-mp4decrypt KID KEY INPUT OUTPUT`

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args().collect();
    let [_, kid, key, input, output] = &arguments[..] else { return Err("give KID KEY INPUT OUTPUT".into()) };
    Ok(mp4decrypt::Ap4CencDecryptingProcessor::new().key(kid, key)?.build()?.decrypt_file(input, output, None)?)
}
