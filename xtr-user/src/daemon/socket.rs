//! The control socket. A connection carries one line of JSON each way.

use std::{
    fs,
    io::{self, BufRead, Write},
    os::unix::{
        fs::{FileTypeExt, PermissionsExt},
        net,
    },
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::Semaphore,
    time::{sleep, timeout},
};

use super::role::{Answer, Query};

/// How many clients are served at once. Others wait.
const CONNECTIONS: usize = 32;
const LONGEST_COMMAND: u64 = 4096;
/// How long a client may take to send its command, and again to read the reply.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a client waits. The node gives up on a role sooner, so the operator sees which one hangs.
const NODE_TIMEOUT: Duration = Duration::from_secs(120);

/// The line that a client sends.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", tag = "command")]
pub enum Command {
    Reload,
    #[serde(untagged)]
    Query(Query),
}

impl From<Query> for Command {
    fn from(query: Query) -> Self {
        Self::Query(query)
    }
}

/// The line that the node sends back.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply {
    Ok(Value),
    Error(String),
}

/// Sends a command to the node at `socket` and waits for its answer. A node that is still starting
/// answers once all its roles run.
pub fn ask(socket: &Path, command: impl Into<Command>) -> Result<Value> {
    let shown = socket.display();
    let mut stream = net::UnixStream::connect(socket).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => anyhow!(
            "no node is running at {shown}; start one, or name its control socket with --socket"
        ),
        io::ErrorKind::PermissionDenied => {
            anyhow!("{shown} is open only to root and the user who runs the node; use sudo")
        }
        _ => anyhow!("cannot connect to {shown}: {error}"),
    })?;
    let command = serde_json::to_string(&command.into())? + "\n";
    ensure!(
        command.len() as u64 <= LONGEST_COMMAND,
        "a command may be {LONGEST_COMMAND} bytes long at most"
    );
    stream.set_read_timeout(Some(NODE_TIMEOUT))?;
    let silent = || format!("the node at {shown} did not answer; see its log");
    stream.write_all(command.as_bytes()).with_context(silent)?;
    let mut line = String::new();
    (io::BufReader::new(stream).read_line(&mut line)).with_context(silent)?;
    ensure!(line.ends_with('\n'), silent());
    match serde_json::from_str(&line).with_context(|| format!("{shown} is not an xtr node"))? {
        Reply::Ok(answer) => Ok(answer),
        Reply::Error(message) => bail!(message),
    }
}

/// Removes the socket's file when dropped.
pub(super) struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Listens at `path`. A socket that a dead node left there is replaced, but no other file is.
pub(super) fn bind(path: &Path) -> Result<(UnixListener, SocketFile)> {
    let shown = path.display();
    let remedy = "set another control-socket in [node]";
    if let Ok(existing) = fs::symlink_metadata(path) {
        ensure!(
            existing.file_type().is_socket(),
            "{shown} exists and is not a socket; {remedy}"
        );
        match net::UnixStream::connect(path) {
            Ok(_) => bail!("another program is listening on {shown}; stop it, or {remedy}"),
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                let _ = fs::remove_file(path);
            }
            Err(_) => {}
        }
    }
    let create = || -> io::Result<_> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        let bound = (UnixListener::bind(path)?, SocketFile(path.into()));
        fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
        Ok(bound)
    };
    create().with_context(|| format!("cannot create {shown}; run as root or {remedy}"))
}

pub(super) async fn serve<F>(
    listener: UnixListener,
    carry_out: impl Fn(Command) -> F + Clone + Send + 'static,
) where
    F: Future<Output = Answer<Value>> + Send,
{
    let slots = Arc::new(Semaphore::new(CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // The likely cause is a lack of descriptors, so trying again at once would spin.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let carry_out = carry_out.clone();
        tokio::spawn(async move {
            if let Err(error) = serve_client(stream, carry_out).await {
                tracing::debug!(%error, "a control connection failed");
            }
            drop(slot);
        });
    }
}

async fn serve_client<F>(mut stream: UnixStream, carry_out: impl Fn(Command) -> F) -> Result<()>
where
    F: Future<Output = Answer<Value>>,
{
    // The file's mode keeps other users out too, but it is set only after the bind.
    let user = stream.peer_cred()?.uid();
    ensure!(
        user == 0 || user == nix::unistd::geteuid().as_raw(),
        "user {user} may not use this socket"
    );
    let mut line = Vec::new();
    let mut reader = BufReader::new((&mut stream).take(LONGEST_COMMAND));
    timeout(CLIENT_TIMEOUT, reader.read_until(b'\n', &mut line)).await??;
    let answer = match serde_json::from_slice(&line) {
        Ok(command) => carry_out(command).await,
        Err(_) => Err("the node does not know this command; is it another version of xtr?".into()),
    };
    let mut reply = serde_json::to_vec(&answer.map_or_else(Reply::Error, Reply::Ok))?;
    reply.push(b'\n');
    Ok(timeout(CLIENT_TIMEOUT, stream.write_all(&reply)).await??)
}
