//! etcd's v3 API through its JSON gateway, where bytes are base64 and 64-bit numbers are strings.

use std::{
    io::{BufReader, Read},
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};
use ureq::{
    Agent,
    tls::{Certificate, ClientCert, PemItem, PrivateKey, RootCerts, TlsConfig, parse_pem},
};

use super::failure::{Failure, Refusal};
use crate::{config::map_server::EtcdSettings, wire::auth::Key};

const MAX_RESPONSE: u64 = 1 << 30;
/// This much of an error's body is read.
const MAX_ERROR: u64 = 1024;

/// A client of one etcd cluster. It stays with an endpoint for as long as that answers.
#[derive(Clone)]
pub struct Gateway {
    agent: Agent,
    endpoints: Vec<String>,
    current: usize,
    login: Option<Login>,
    /// What the last login gave. It is empty if the cluster turned out to demand none.
    token: Option<String>,
    pub timeout: Duration,
}

#[derive(Clone)]
struct Login {
    user: String,
    password: Key,
}

impl Gateway {
    pub fn new(settings: &EtcdSettings) -> anyhow::Result<Self> {
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, as etcd 3.4 does"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let roots = settings.ca_file.as_deref().map(certificates).transpose()?;
        let mut tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider.clone())
            .root_certs(RootCerts::new_with_certs(&roots.unwrap_or_default()));
        if let (Some(chain), Some(key)) = (&settings.cert_file, &settings.key_file) {
            check_pair(chain, key, &provider)?;
            let key = PrivateKey::from_pem(&read(key)?)?;
            tls = tls.client_cert(Some(ClientCert::new_with_certs(&certificates(chain)?, key)));
        }
        let config = Agent::config_builder()
            .tls_config(tls.build())
            // The environment's web proxy is not the way to a cluster's own store.
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_resolve(Some(settings.timeout))
            .timeout_connect(Some(settings.timeout))
            .timeout_send_request(Some(settings.timeout))
            .timeout_send_body(Some(settings.timeout))
            .timeout_recv_response(Some(settings.timeout))
            .build();
        Ok(Self {
            agent: config.into(),
            endpoints: settings.endpoints.clone(),
            current: 0,
            login: (settings.user.clone().zip(settings.password.clone()))
                .map(|(user, password)| Login { user, password }),
            token: None,
            timeout: settings.timeout,
        })
    }

    pub fn call(&mut self, method: &str, request: &Value) -> anyhow::Result<Value> {
        let body = self.stream(method, request, self.timeout)?;
        serde_json::from_reader(body).context("etcd's answer broke off")
    }

    /// The body of the first endpoint that answers, readable for `patience`.
    pub fn stream(
        &mut self,
        method: &str,
        request: &Value,
        patience: Duration,
    ) -> anyhow::Result<BufReader<impl Read + use<>>> {
        let mut failures = Vec::new();
        for _ in 0..self.endpoints.len() {
            match self.post_logged_in(method, request, patience) {
                Ok(body) => return Ok(BufReader::new(body)),
                Err(failure) => failures.push((self.endpoint().to_owned(), failure)),
            }
            self.current = (self.current + 1) % self.endpoints.len();
        }
        bail!(Failure::explain_all(failures, self.login.is_some()))
    }

    /// Makes the next request log in again, and says whether there was a token to forget.
    pub fn forget_token(&mut self) -> bool {
        self.token.take().is_some()
    }

    fn endpoint(&self) -> &str {
        self.endpoints[self.current].trim_end_matches('/')
    }

    /// A token expires, or a change of the cluster's users voids it, and only a failed request
    /// tells. Versions of etcd report that differently, some by just closing the connection, so
    /// any failure but silence gets one more try with a new token. Our writes are safe to repeat.
    fn post_logged_in(
        &mut self,
        method: &str,
        request: &Value,
        patience: Duration,
    ) -> Result<impl Read + use<>, Failure> {
        if self.token.is_some() {
            match self.post(method, request, patience) {
                Err(failure) if !failure.is_timeout() => self.token = None,
                outcome => return outcome,
            }
        }
        self.log_in()?;
        self.post(method, request, patience)
    }

    fn log_in(&mut self) -> Result<(), Failure> {
        let Some(Login { user, password }) = &self.login else {
            return Ok(());
        };
        let password = String::from_utf8_lossy(password.secret());
        let request = json!({ "name": user, "password": password });
        let token = match self.post("auth/authenticate", &request, self.timeout) {
            Ok(body) => {
                let answer: Value = serde_json::from_reader(BufReader::new(body))
                    .map_err(|error| ureq::Error::Io(error.into()))?;
                answer["token"].as_str().unwrap_or_default().to_owned()
            }
            // This lets the operator configure the servers first, and enable authentication after.
            Err(Failure::Refused(refusal)) if refusal.needs_no_login() => String::new(),
            Err(failure) => return Err(failure),
        };
        self.token = Some(token);
        Ok(())
    }

    fn post(
        &self,
        method: &str,
        request: &Value,
        patience: Duration,
    ) -> Result<impl Read + use<>, Failure> {
        let url = format!("{}/v3/{method}", self.endpoint());
        let mut post = (self.agent.post(url).config())
            .timeout_recv_body(Some(patience))
            .build()
            // A member that is cut off from its cluster must fail, not fall silent.
            .header("Grpc-Metadata-hasleader", "true");
        if let Some(token) = self.token.as_ref().filter(|token| !token.is_empty()) {
            post = post.header("Authorization", token);
        }
        let response = post.send(request.to_string())?;
        let status = response.status();
        let body = response.into_body().into_reader().take(MAX_RESPONSE);
        if !status.is_success() {
            let mut text = String::new();
            // The status alone will do if the explanation is unreadable.
            let _ = body.take(MAX_ERROR).read_to_string(&mut text);
            return Err(Failure::Refused(Refusal::new(status, &text)));
        }
        Ok(body)
    }
}

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    // Editors on other systems save PEM with a byte-order mark, or as UTF-16.
    Ok(encoding_rs::UTF_8.decode(&bytes).0.as_bytes().to_vec())
}

fn certificates(path: &Path) -> anyhow::Result<Vec<Certificate<'static>>> {
    let found: Vec<_> = parse_pem(&read(path)?)
        .map_while(Result::ok)
        .filter_map(|item| match item {
            PemItem::Certificate(certificate) => Some(certificate),
            _ => None,
        })
        .collect();
    ensure!(
        !found.is_empty(),
        "{} holds no certificate; it must be in PEM form",
        path.display()
    );
    Ok(found)
}

/// Finds a bad key now, while its file can still be named.
fn check_pair(
    chain: &Path,
    key: &Path,
    provider: &rustls::crypto::CryptoProvider,
) -> anyhow::Result<()> {
    use rustls::pki_types::{PrivateKeyDer, pem::PemObject};
    let secret = PrivateKeyDer::from_pem_slice(&read(key)?).map_err(|_| {
        anyhow!(
            "{} holds no private key; it must be unencrypted and in PEM form",
            key.display()
        )
    })?;
    let certificates = certificates(chain)?;
    let certificates = certificates.iter().map(|one| one.der().to_vec().into());
    rustls::sign::CertifiedKey::from_der(certificates.collect(), secret, provider)
        .with_context(|| format!("{} is not the key of {}", key.display(), chain.display()))?;
    Ok(())
}

pub fn text(bytes: &[u8]) -> String {
    STANDARD.encode(bytes)
}

/// The gateway leaves out empty and zero fields.
pub fn bytes(field: &Value) -> anyhow::Result<Vec<u8>> {
    Ok(STANDARD.decode(field.as_str().unwrap_or_default())?)
}

pub fn number(field: &Value) -> u64 {
    (field.as_str().and_then(|text| text.parse().ok())).unwrap_or_default()
}

pub fn list(field: &Value) -> &[Value] {
    field.as_array().map_or(&[], Vec::as_slice)
}
