//! Reads certificates and keys from files as editors, shells and certificate authorities leave them.

use anyhow::{Context, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use rustls::{
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use x509_parser::{certificate::X509Certificate, parse_x509_certificate};

const BEGIN: &str = "-----BEGIN ";
const END: &str = "-----END ";
const DASHES: &str = "-----";

/// What stands between one BEGIN line and its END line.
struct Block<'a> {
    label: &'a str,
    body: &'a str,
}

impl Block<'_> {
    /// The block as a strict reader wants it, whatever became of its line breaks and its indentation.
    fn tidy(&self) -> String {
        let body: String = self.body.replace("\\n", "").split_whitespace().collect();
        format!("{BEGIN}{0}{DASHES}\n{body}\n{END}{0}{DASHES}\n", self.label)
    }

    fn is_encrypted(&self) -> bool {
        self.label.starts_with("ENCRYPTED") || self.body.contains("Proc-Type: 4,ENCRYPTED")
    }
}

/// A file as PEM text. It may be UTF-16, or one certificate or key in DER.
pub fn text(file: &[u8]) -> String {
    let in_pem = |label| Block { label, body: &STANDARD.encode(file) }.tidy();
    if parse_x509_certificate(file).is_ok() {
        return in_pem("CERTIFICATE");
    }
    match PrivateKeyDer::try_from(file) {
        Ok(PrivateKeyDer::Pkcs1(_)) => in_pem("RSA PRIVATE KEY"),
        Ok(PrivateKeyDer::Sec1(_)) => in_pem("EC PRIVATE KEY"),
        Ok(_) => in_pem("PRIVATE KEY"),
        // PEM is ASCII. Leaving all else out drops a byte order mark, and turns UTF-16 into it.
        Err(_) => file.iter().filter(|byte| (1..128).contains(*byte)).copied().map(char::from).collect(),
    }
}

fn blocks(text: &str) -> anyhow::Result<Vec<Block<'_>>> {
    let mut blocks = Vec::new();
    for part in text.split(BEGIN).skip(1) {
        let whole = part.split_once(END).and_then(|(part, _)| part.split_once(DASHES));
        let (label, body) = whole.context("a BEGIN line has no END line: the file is cut short, so copy it again")?;
        blocks.push(Block { label, body });
    }
    Ok(blocks)
}

/// All certificates of a file, in its order.
pub fn certificates(file: &[u8]) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let text = text(file);
    let blocks = blocks(&text)?;
    let mut certificates = Vec::new();
    for block in blocks.iter().filter(|block| block.label == "CERTIFICATE") {
        let certificate = CertificateDer::from_pem_slice(block.tidy().as_bytes()).ok();
        certificates.push(certificate.context("a certificate in it is damaged: copy the file again")?);
    }
    let cure = match blocks.first().map(|block| block.label) {
        Some(label) if label.ends_with("REQUEST") => "this is the signing request, and the CA's answer is needed",
        Some(label) if label.ends_with("KEY") => "this is a key",
        Some("PKCS7") => "convert it with `openssl pkcs7 -print_certs -in FILE -out chain.pem`",
        _ => "if it is a .p12 or .pfx file, convert it with `openssl pkcs12 -nodes -in FILE -out both.pem`",
    };
    ensure!(!certificates.is_empty(), "it holds no PEM certificate: {cure}");
    Ok(certificates)
}

fn private_key(file: &[u8]) -> anyhow::Result<PrivateKeyDer<'static>> {
    let text = text(file);
    let blocks = blocks(&text)?;
    let key = blocks.iter().find(|block| block.label.ends_with("PRIVATE KEY"));
    let key = key.context("there is no private key in PEM form")?;
    if key.is_encrypted() {
        bail!("the key is encrypted with a passphrase: decrypt it with `openssl pkey -in KEY -out plain.key`");
    }
    PrivateKeyDer::from_pem_slice(key.tidy().as_bytes())
        .ok()
        .context("the key is damaged, or in none of the forms PKCS #8, PKCS #1 and SEC 1")
}

/// A key and its chain. TLS wants the key's own certificate first, and each issuer after what it has signed.
pub fn certified_key(chain: Vec<CertificateDer<'static>>, key_file: &[u8]) -> anyhow::Result<CertifiedKey> {
    let key = super::provider().key_provider.load_private_key(private_key(key_file)?).ok().context(
        "the key is of a kind that cellgate cannot use: make one with RSA of at least 2048 bits, P-256, P-384 or Ed25519",
    )?;
    let mut rest: Vec<(&CertificateDer, X509Certificate)> = Vec::new();
    for der in &chain {
        let (_, parsed) = parse_x509_certificate(der).ok().context("a certificate is damaged")?;
        rest.push((der, parsed));
    }
    let public_key = key.public_key().context("the key has no public half")?;
    let own = rest.iter().position(|(_, certificate)| certificate.public_key().raw == public_key.as_ref());
    let own = own.context("the key does not fit the certificate: name the key that it was requested with")?;
    let mut ordered = Vec::new();
    let mut next = Some(own);
    while let Some((der, certificate)) = next.map(|at| rest.remove(at)) {
        ordered.push(der.clone());
        next = rest.iter().position(|(_, other)| other.subject().as_raw() == certificate.issuer().as_raw());
    }
    ordered.extend(rest.into_iter().map(|(der, _)| der.clone()));
    Ok(CertifiedKey::new(ordered, key))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        let (certificate, key) = (made.cert.pem(), made.signing_key.serialize_pem());
        let both = format!("{certificate}{key}");
        let forms = [
            format!("\u{feff}{both}").into_bytes(),
            format!("{}{}", key.trim_end(), certificate.trim_end()).into_bytes(),
            format!("Bag Attributes\n    name: café\n{}", both.replace('\n', "\r\n    ")).into_bytes(),
            both.replace('\n', " ").into_bytes(),
            both.replace('\n', "\\n").into_bytes(),
            format!("\u{feff}{both}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ];
        for (number, file) in forms.iter().enumerate() {
            let read = certified_key(certificates(file).unwrap(), file).unwrap();
            assert_eq!(read.cert, [made.cert.der().clone()], "form {number}");
        }
        certified_key(certificates(made.cert.der()).unwrap(), &made.signing_key.serialize_der()).unwrap();
        for length in 0..certificate.len() - 30 {
            assert!(certificates(&certificate.as_bytes()[..length]).is_err(), "{length}");
        }
    }
}
