//! Why a request to etcd failed, and what the operator can do about it.

use serde::Deserialize;
use ureq::http::StatusCode;

/// The failure of one request to one endpoint.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Unreachable(#[from] ureq::Error),
    #[error(transparent)]
    Refused(Refusal),
}

/// An answer with an HTTP status that is not a success.
#[derive(Debug, thiserror::Error)]
#[error("{status} {}", message.escape_debug())]
pub struct Refusal {
    status: StatusCode,
    message: String,
}

impl Refusal {
    /// The gateway wraps etcd's own errors in JSON. Others are plain text.
    pub fn new(status: StatusCode, body: &str) -> Self {
        #[derive(Deserialize)]
        struct Wrapped {
            message: String,
        }
        let message = serde_json::from_str(body).map(|Wrapped { message }| message);
        let message = message.unwrap_or_else(|_| body.trim().into());
        Self { status, message }
    }

    /// Whether this is the answer to a login at a cluster that lets everyone in.
    pub fn needs_no_login(&self) -> bool {
        self.message.contains("authentication is not enabled")
    }

    /// etcd gives many errors the same status, so they are told apart by their text, which its
    /// own client compares too.
    fn remedy(&self, has_login: bool) -> Option<&'static str> {
        let says = |text| self.message.contains(text);
        Some(if self.status == StatusCode::NOT_FOUND {
            "it has no JSON gateway. Add `enable-grpc-gateway: true` to etcd's config file, \
             with which etcd 3.4 leaves it off, and restart etcd"
        } else if says("CommonName") {
            "with authentication on, etcd's gateway refuses a client certificate that has a \
             Common Name. Use a cert-file without one, and log in with user and password-file"
        } else if says("authentication failed") {
            "correct user and password-file in [map-server.etcd]"
        } else if !has_login && (says("user name is empty") || says("permission denied")) {
            "it demands a login; set user and password-file in [map-server.etcd]"
        } else if says("permission denied") {
            "give this user a role with `etcdctl role grant-permission ROLE --prefix readwrite \
             PREFIX/`, for the prefix in [map-server.etcd]"
        } else {
            return None;
        })
    }
}

impl Failure {
    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::Unreachable(ureq::Error::Timeout(_)))
    }

    fn remedy(&self, has_login: bool) -> Option<&'static str> {
        match self {
            Self::Refused(refusal) => refusal.remedy(has_login),
            Self::Unreachable(error) => {
                let text = error.to_string();
                let dated = ["certificate not valid yet", "certificate expired"];
                (dated.iter().any(|words| text.contains(words)))
                    .then_some("check this machine's clock, and the dates of etcd's certificate")
            }
        }
    }

    /// One message for the failures at all endpoints. It does not depend on their order, so that
    /// a lasting fault is logged once.
    pub fn explain_all(mut failures: Vec<(String, Self)>, has_login: bool) -> String {
        failures.sort_by(|(a, _), (b, _)| a.cmp(b));
        let remedy = (failures.iter()).find_map(|(_, failure)| failure.remedy(has_login));
        let refused = (failures.iter()).any(|(_, failure)| matches!(failure, Self::Refused(_)));
        let causes: Vec<_> = (failures.iter())
            .map(|(endpoint, failure)| format!("{endpoint}: {failure}"))
            .collect();
        format!(
            "cannot {} etcd ({}); {}",
            if refused { "use" } else { "reach" },
            causes.join("; "),
            remedy.unwrap_or("check that it runs, and [map-server.etcd]")
        )
    }
}
