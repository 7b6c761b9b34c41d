//! As much HTTP/1.1 as a read-only page needs: one GET or HEAD a connection.

use std::{io, net::IpAddr, sync::Arc};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

const LONGEST_HEAD: usize = 16 << 10;
const MOST_HEADERS: usize = 64;

/// These headers keep the page from loading anything from elsewhere, and any string from becoming
/// markup.
const SECURITY_HEADERS: &str = "Content-Security-Policy: default-src 'none'; script-src 'self'; \
    style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'\r\n\
    Cross-Origin-Resource-Policy: same-origin\r\n\
    X-Content-Type-Options: nosniff\r\n\
    Cache-Control: no-store\r\n\
    Allow: GET, HEAD\r\n\
    Connection: close\r\n";

pub struct Response {
    status: &'static str,
    kind: &'static str,
    body: Arc<str>,
}

impl Response {
    pub fn ok(kind: &'static str, body: Arc<str>) -> Self {
        let status = "200 OK";
        Self { status, kind, body }
    }

    pub fn refusal(status: &'static str, reason: &str) -> Self {
        let (kind, body) = ("text/plain", format!("{reason}\n").into());
        Self { status, kind, body }
    }
}

/// What matters of a request that may be served.
pub struct Head {
    /// The path, without any query string.
    pub path: String,
    pub wants_body: bool,
}

/// Reads a request. The inner error is the response with which to refuse it.
pub async fn read(stream: &mut TcpStream, hosts: &[String]) -> io::Result<Result<Head, Response>> {
    let mut bytes = vec![0; LONGEST_HEAD];
    let mut length = 0;
    while length < LONGEST_HEAD {
        match stream.read(&mut bytes[length..]).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            more => length += more,
        }
        if let Some(outcome) = parse(&bytes[..length], hosts).transpose() {
            return Ok(outcome);
        }
    }
    let status = "431 Request Header Fields Too Large";
    Ok(Err(Response::refusal(status, "The request is too long.")))
}

/// Gives `None` until the head is complete.
fn parse(bytes: &[u8], hosts: &[String]) -> Result<Option<Head>, Response> {
    let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let progress = (request.parse(bytes))
        .map_err(|error| Response::refusal("400 Bad Request", &error.to_string()))?;
    if progress.is_partial() {
        return Ok(None);
    }
    let host = (request.headers.iter()).find(|header| header.name.eq_ignore_ascii_case("host"));
    if !host.is_some_and(|host| is_ours(&String::from_utf8_lossy(host.value), hosts)) {
        let reason = "Use this node's IP address, or add this name to hosts in its [web] table.";
        return Err(Response::refusal("421 Misdirected Request", reason));
    }
    if !matches!(request.method, Some("GET" | "HEAD")) {
        return Err(Response::refusal(
            "405 Method Not Allowed",
            "This page only shows.",
        ));
    }
    let path = request.path.and_then(|path| path.split('?').next());
    Ok(Some(Head {
        path: path.unwrap_or_default().into(),
        wants_body: request.method == Some("GET"),
    }))
}

/// A foreign site can point its own name at this address, and then read the page through a
/// visitor's browser. It cannot do that with an address, or with a name that the operator chose.
fn is_ours(host: &str, hosts: &[String]) -> bool {
    let name = match host.rsplit_once(':') {
        Some((name, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => name,
        _ => host,
    };
    let mut known = hosts.iter().map(String::as_str).chain(["localhost"]);
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || known.any(|known| known.eq_ignore_ascii_case(name))
}

pub async fn write(stream: &mut TcpStream, response: Response, with_body: bool) -> io::Result<()> {
    let Response { status, kind, body } = response;
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}; charset=utf-8\r\nContent-Length: {}\r\n\
         {SECURITY_HEADERS}\r\n",
        body.len()
    );
    stream.set_nodelay(true)?;
    stream.write_all(head.as_bytes()).await?;
    if with_body {
        stream.write_all(body.as_bytes()).await?;
    }
    stream.shutdown().await
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_addresses_and_chosen_names_are_ours() {
        let ours = |host| super::is_ours(host, &["itr.example.net".into()]);
        for host in [
            "127.0.0.1:80",
            "[::1]:80",
            "[::1]",
            "LocalHost",
            "itr.example.net:1",
        ] {
            assert!(ours(host), "{host}");
        }
        for host in [
            "",
            "example.net",
            "127.0.0.1.example.net",
            "localhost.example.net:80",
        ] {
            assert!(!ours(host), "{host}");
        }
    }
}
