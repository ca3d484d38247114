//! The P-256 keys that sign registry tokens, their certificates, and the file that keeps them.
//!
//! The file has one key on each line, in hex. The first key signs. The certificates of all are
//! published, so that a registry can trust a new key before that key signs.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
};

use data_encoding::{BASE64, HEXLOWER, HEXLOWER_PERMISSIVE};
use p256::ecdsa::{Signature, SigningKey, signature::Signer};
use parking_lot::Mutex;
use rcgen::{CertificateParams, DistinguishedName, DnType, KeyIdMethod, date_time_ymd};
use serde_json::{Value, json};

use crate::{
    proto::{block::sha256, jwt::sign_es256, text::utf8_reader},
    secrets::{random_hex, replace_keeping_access},
};

/// A replacement needs only two.
const MAX_KEYS: usize = 8;
const MAX_FILE_BYTES: u64 = 4 << 10;

/// Why the file of signing keys cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum RegistryKeyError {
    #[error("cannot use the registry's key file {0:?}: {1}")]
    File(PathBuf, #[source] io::Error),
    #[error(
        "{0:?} must have 1 to {MAX_KEYS} lines, each a key of 64 hex digits; make one with `openssl rand -hex 32`"
    )]
    Malformed(PathBuf),
    #[error(
        "{0:?} has a new key already; have the registry trust it, and run `muster registry switch-key`"
    )]
    AlreadyAdded(PathBuf),
    #[error("{0:?} has no new key to switch to; run `muster registry add-key` first")]
    NoneAdded(PathBuf),
}

/// A secret key in the form that rcgen signs with.
struct CertificateSigner<'a> {
    secret: &'a SigningKey,
    /// The public key, as an uncompressed point.
    public: Vec<u8>,
}

impl rcgen::PublicKeyData for CertificateSigner<'_> {
    fn der_bytes(&self) -> &[u8] {
        &self.public
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &rcgen::PKCS_ECDSA_P256_SHA256
    }
}

impl rcgen::SigningKey for CertificateSigner<'_> {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        let signature: Signature = self.secret.sign(message);
        Ok(signature.to_der().as_bytes().into())
    }
}

/// One signing key, with its self-signed certificate.
pub struct RegistryKey {
    secret: SigningKey,
    certificate: rcgen::Certificate,
    /// A short name for the key, which is also in its certificate's subject.
    pub id: String,
}

impl RegistryKey {
    /// A registry trusts a certificate only if its bytes are those in its bundle. So the bytes must
    /// follow from the key alone, on every node and in every release: the dates are fixed, and the
    /// signature is the deterministic one of RFC 6979.
    fn from_hex(text: &str) -> Option<Self> {
        let bytes: [u8; 32] = HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok()?.try_into().ok()?;
        let secret = SigningKey::from_slice(&bytes).ok()?;
        let public = secret.verifying_key().to_sec1_point(false).as_bytes().to_vec();
        let id = HEXLOWER.encode(&sha256(&public)[..8]);

        let mut params = CertificateParams::default();
        params.serial_number = Some(1.into());
        params.not_before = date_time_ymd(2020, 1, 1);
        params.not_after = date_time_ymd(9999, 12, 31);
        params.key_identifier_method = KeyIdMethod::PreSpecified(id.clone().into());
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, format!("muster registry key {id}"));

        let certificate =
            params.self_signed(&CertificateSigner { secret: &secret, public }).ok()?;
        Some(Self { secret, certificate, id })
    }

    /// Signs a token. `x5c` is the one way to name a key that Distribution 2 and 3 both accept.
    pub(super) fn sign_jwt(&self, claims: &Value) -> String {
        let chain = [BASE64.encode(self.certificate.der())];
        sign_es256(json!({ "typ": "JWT", "x5c": chain }), claims, &self.secret)
    }

    fn to_hex(&self) -> String {
        HEXLOWER.encode(&self.secret.to_bytes())
    }
}

/// The keys that one version of the file has.
pub struct RegistryKeys {
    signer: RegistryKey,
    /// Keys that are published, and do not sign yet.
    waiting: Vec<RegistryKey>,
}

fn read_file(path: &Path) -> Result<String, RegistryKeyError> {
    File::open(path)
        .and_then(|file| io::read_to_string(utf8_reader(file.take(MAX_FILE_BYTES))))
        .map_err(|error| RegistryKeyError::File(path.into(), error))
}

impl RegistryKeys {
    pub fn read(path: &Path) -> Result<Self, RegistryKeyError> {
        Self::parse(&read_file(path)?, path)
    }

    fn parse(text: &str, path: &Path) -> Result<Self, RegistryKeyError> {
        let keys: Option<Vec<_>> = text.split_whitespace().map(RegistryKey::from_hex).collect();
        match keys {
            Some(mut keys) if (1..=MAX_KEYS).contains(&keys.len()) => {
                Ok(Self { signer: keys.remove(0), waiting: keys })
            }
            _ => Err(RegistryKeyError::Malformed(path.into())),
        }
    }

    pub fn signer(&self) -> &RegistryKey {
        &self.signer
    }

    /// Every key, the signer first.
    pub fn all(&self) -> impl Iterator<Item = &RegistryKey> {
        std::iter::once(&self.signer).chain(&self.waiting)
    }

    /// The certificates in PEM, for a registry's `rootcertbundle`.
    pub fn bundle(&self) -> String {
        self.all().map(|key| key.certificate.pem()).collect()
    }

    /// Adds a new key to the file, which does not sign yet. Gives the keys that the file then has.
    pub fn add_key(path: &Path) -> Result<Self, RegistryKeyError> {
        let keys = Self::read(path)?;
        if !keys.waiting.is_empty() {
            return Err(RegistryKeyError::AlreadyAdded(path.into()));
        }

        let new = random_hex(32).map_err(|error| RegistryKeyError::File(path.into(), error))?;
        Self::write(path, &format!("{}\n{new}\n", keys.signer.to_hex()))
    }

    /// Leaves only the newest key in the file, which then signs.
    pub fn switch_key(path: &Path) -> Result<Self, RegistryKeyError> {
        let newest = Self::read(path)?.waiting.pop();
        let newest = newest.ok_or_else(|| RegistryKeyError::NoneAdded(path.into()))?;
        Self::write(path, &format!("{}\n", newest.to_hex()))
    }

    fn write(path: &Path, text: &str) -> Result<Self, RegistryKeyError> {
        let keys = Self::parse(text, path)?;
        replace_keeping_access(path, text)
            .map_err(|error| RegistryKeyError::File(path.into(), error))?;
        Ok(keys)
    }
}

/// The keys that were last read from the file.
struct LoadedRegistryKeys {
    text: String,
    keys: Arc<RegistryKeys>,
    /// The file has become unusable since, and the log has said so.
    has_warned: bool,
}

/// The file of signing keys. It is read again at each use, so a change needs no restart.
pub struct RegistryKeyFile {
    path: PathBuf,
    loaded: Mutex<LoadedRegistryKeys>,
}

impl RegistryKeyFile {
    pub fn open(path: PathBuf) -> Result<Self, RegistryKeyError> {
        let text = read_file(&path)?;
        let keys = Arc::new(RegistryKeys::parse(&text, &path)?);
        Ok(Self { path, loaded: Mutex::new(LoadedRegistryKeys { text, keys, has_warned: false }) })
    }

    /// The file's keys. While the file is missing or half written, they are the last good keys.
    pub fn current(&self) -> Arc<RegistryKeys> {
        let mut loaded = self.loaded.lock();
        match self.reload(&mut loaded) {
            Ok(()) => loaded.has_warned = false,
            Err(error) if !loaded.has_warned => {
                tracing::warn!("{error}. The keys that were read before stay in use");
                loaded.has_warned = true;
            }
            Err(_) => {}
        }
        loaded.keys.clone()
    }

    fn reload(&self, loaded: &mut LoadedRegistryKeys) -> Result<(), RegistryKeyError> {
        let text = read_file(&self.path)?;
        if text != loaded.text {
            loaded.keys = Arc::new(RegistryKeys::parse(&text, &self.path)?);
            loaded.text = text;
            tracing::info!("registry tokens are signed by the key {}", loaded.keys.signer.id);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "c9afa9d845ba75166b5c215767b1d6934e50c3db36e89b127b8a622b120f6721";

    fn file_with(bytes: impl AsRef<[u8]>) -> tempfile::NamedTempFile {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        file
    }

    /// If this hash changes, an upgrade makes every registry refuse every token.
    #[test]
    fn a_keys_certificate_never_changes() {
        let key = RegistryKey::from_hex(KEY).unwrap();
        assert_eq!(
            HEXLOWER.encode(&sha256(key.certificate.der())),
            "bffb900c219c4c4a79e1c5126206eb305f67b48543b9c8aa5a1f8f3621d2f35e"
        );
    }

    #[test]
    fn a_file_saved_by_any_editor_gives_the_same_keys() {
        let expected = RegistryKeys::read(file_with(KEY).path()).unwrap().bundle();
        let untidy = file_with(format!("\u{feff}\r\n  {} \r\n\r\n", KEY.to_uppercase()));
        assert_eq!(RegistryKeys::read(untidy.path()).unwrap().bundle(), expected);
    }

    #[test]
    fn a_file_with_anything_but_whole_keys_is_refused() {
        let too_many = format!("{KEY}\n").repeat(MAX_KEYS + 1);
        for text in ["", &KEY[2..], &"0".repeat(64), &format!("{KEY}\nnext"), &too_many] {
            let read = RegistryKeys::read(file_with(text).path());
            assert!(matches!(read, Err(RegistryKeyError::Malformed(_))), "{text}");
        }
    }

    #[test]
    fn a_file_that_breaks_leaves_the_last_good_keys_in_use() {
        let file = file_with(KEY);
        let keys = RegistryKeyFile::open(file.path().into()).unwrap();
        let bundle = keys.current().bundle();

        std::fs::write(&file, &KEY[..40]).unwrap();
        assert_eq!(keys.current().bundle(), bundle);
        drop(file);
        assert_eq!(keys.current().bundle(), bundle);
    }
}
