//! A real Map-Server and the tools, on the loopback of a namespace.

mod clocks;
mod etcd;
mod etcd_login;
pub mod fake_clock;
mod positions;
mod protocol;
mod refusals;
mod store;
mod tools;

use std::{
    fs::{self, File},
    net::{IpAddr, UdpSocket},
    path::PathBuf,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};
use xtr::{
    daemon::role::Topic,
    lab::{Netns, Node, PATIENCE, Process, Signal, binary, wait_for, wait_until},
    wire::{
        Address, CONTROL_PORT, Eid, Ids, Locator, MapRegister, Message, Record, Ttl,
        auth::{Authentication, Form},
    },
};

use crate::support::{program, root};

const SERVER: &str = "127.0.0.100";
const HOST: &str = "10.2.0.7";

/// With these lines added to the server's table and to its site's.
fn config(server: &str, site: &str) -> String {
    let unless =
        |lines: &str, key: &str, value: &str| match lines.lines().any(|it| it.starts_with(key)) {
            true => String::new(),
            false => format!("{key} {value}"),
        };
    [
        "[map-server]",
        &unless(server, "listen =", "['127.0.0.100', '::1']"),
        server,
        "[[map-server.sites]]\nname = 'line'",
        &unless(site, "key =", "'secret'"),
        &unless(
            site,
            "eids =",
            "['10.0.0.0/8', '2001:db8::/32', 'name:*', 'geo:*']",
        ),
        site,
    ]
    .join("\n")
}

/// The tools, aimed at one server. In a command line, each word is an argument, `~` is a space
/// within one, and a key file is named after the key that it holds.
#[derive(Clone)]
struct Tools {
    netns: Netns,
    server: String,
    files: std::sync::Arc<TempDir>,
}

/// A server and the tools for it.
fn start(server: &str, site: &str) -> Result<(Node, Tools)> {
    let netns = Netns::new()?;
    let node = Node::start(&netns, &config(server, site))?;
    Ok((node, Tools::new(&netns)?))
}

impl Tools {
    fn new(netns: &Netns) -> Result<Self> {
        let files = tempfile::tempdir()?;
        for key in ["secret", "new", "itr"] {
            fs::write(files.path().join(key), key)?;
        }
        Ok(Self {
            netns: netns.clone(),
            server: SERVER.into(),
            files: files.into(),
        })
    }

    fn at(&self, server: &str) -> Self {
        Self {
            server: server.into(),
            ..self.clone()
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.files.path().join(name)
    }

    fn command(&self, line: &str) -> Result<Command> {
        let mut command = Command::new(binary()?);
        let words = line.split_whitespace().map(|word| word.replace('~', " "));
        command.current_dir(self.files.path()).args(words);
        let registers = line.starts_with("register");
        command.args([if registers { "-m" } else { "-r" }, &self.server]);
        if registers && !line.contains("--key-file") {
            command.args(["--key-file", "secret"]);
        }
        if !line.contains("--timeout") {
            command.args(["--timeout", "30s"]);
        }
        Ok(command)
    }

    /// The exit code, and all that was printed.
    fn run(&self, line: &str) -> Result<(i32, String)> {
        let output = self.netns.output(&mut self.command(line)?)?;
        let code = output.status.code().context("it was killed")?;
        Ok((
            code,
            String::from_utf8([output.stdout, output.stderr].concat())?,
        ))
    }

    fn register(&self, arguments: &str) -> Result<()> {
        let (code, text) = self.run(&format!("register {arguments}"))?;
        ensure!(code == 0, "register {arguments}: {text}");
        Ok(())
    }

    /// Fails unless the server leaves this register unconfirmed.
    fn refused(&self, arguments: &str) -> Result<()> {
        let (code, text) = self.run(&format!("register {arguments} --timeout 300ms"))?;
        ensure!(code == 2 && text.contains("did not confirm"), "{text}");
        Ok(())
    }

    fn lig_json(&self, arguments: &str) -> Result<Value> {
        let (code, text) = self.run(&format!("lig --json {arguments}"))?;
        let answer: Value = serde_json::from_str(&text).with_context(|| text.clone())?;
        ensure!(
            code == i32::from(answer["mapped"] == false),
            "{code}: {text}"
        );
        Ok(answer)
    }

    /// The locators of every record of the answer.
    fn lig(&self, arguments: &str) -> Result<String> {
        Ok(locators(&self.lig_json(arguments)?))
    }

    fn wait_for(&self, arguments: &str, wanted: &str) -> Result<()> {
        let what = format!("{arguments} to map to {wanted:?} at {}", self.server);
        wait_until(&what, || Ok(self.lig(arguments)? == wanted))
    }

    /// Starts a command that goes on, and prints a line of JSON for each event.
    fn spawn(&self, line: &str) -> Result<Running> {
        let output = NamedTempFile::new()?;
        let mut command = self.command(&format!("{line} --json"))?;
        command.stdin(Stdio::null()).stdout(File::create(&output)?);
        Ok(Running {
            process: self.netns.spawn(command)?,
            output,
            read: 0,
        })
    }

    /// A router's socket, for what the tools cannot send.
    fn router(&self, address: &str) -> Result<Router> {
        let socket = (self.netns).run(|| Ok(UdpSocket::bind((address, CONTROL_PORT))?))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let server = self.server.parse()?;
        Ok(Router { socket, server })
    }
}

fn locators(answer: &Value) -> String {
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let locators = list(&answer["records"])
        .into_iter()
        .flat_map(|it| list(&it["locators"]));
    let texts = locators.filter_map(|it| it["address"].as_str().map(String::from));
    texts.collect::<Vec<_>>().join(" ")
}

struct Running {
    process: Process,
    output: NamedTempFile,
    read: usize,
}

impl Running {
    fn next(&mut self) -> Result<Value> {
        let line = wait_for(&format!("line {} of a tool", self.read + 1), || {
            let text = fs::read_to_string(&self.output)?;
            let line = text.split_inclusive('\n').nth(self.read);
            Ok(line.filter(|line| line.ends_with('\n')).map(String::from))
        })?;
        self.read += 1;
        Ok(serde_json::from_str(&line)?)
    }

    fn interrupt(&mut self) -> Result<()> {
        self.process.signal(Signal::SIGINT)?;
        let status = self.process.wait()?;
        ensure!(status.success(), "the tool ended with {status}");
        Ok(())
    }
}

struct Router {
    socket: UdpSocket,
    server: IpAddr,
}

impl Router {
    /// Its own register of [`HOST`] at `locator`.
    fn message(&self, nonce: u64, locator: &str) -> Result<MapRegister> {
        let locator = Locator::new(locator.parse::<Address>()?);
        let IpAddr::V4(own) = self.socket.local_addr()?.ip() else {
            anyhow::bail!("a test router has an IPv4 address");
        };
        Ok(MapRegister {
            proxy_reply: true,
            want_notify: true,
            nonce,
            auth: Authentication::new(0, Form::Sha256),
            records: vec![Record::new(HOST.parse::<Eid>()?, Ttl::DAY, vec![locator])],
            ids: Some(Ids {
                xtr_id: own.to_bits().into(),
                site_id: 0,
            }),
            ..MapRegister::default()
        })
    }

    fn send(&self, register: &MapRegister) -> Result<()> {
        let bytes = Message::MapRegister(register.clone()).encode_signed(&"secret".into())?;
        self.socket.send_to(&bytes, (self.server, CONTROL_PORT))?;
        Ok(())
    }

    fn receive(&self) -> Result<Message> {
        let mut bytes = [0; 2000];
        let length = self.socket.recv(&mut bytes).context("no message came")?;
        Ok(Message::decode(&bytes[..length])?)
    }

    /// Registers, and waits for the Map-Notify.
    fn register(&self, register: &MapRegister) -> Result<()> {
        self.send(register)?;
        while !matches!(self.receive()?, Message::MapNotify(it) if it.nonce == register.nonce) {}
        Ok(())
    }
}

/// Waits until one of the server's counters has reached `least`.
fn counted(node: &Node, counter: &str, least: u64) -> Result<()> {
    let reached = |all: &Value| all["map_server"][counter].as_u64() >= Some(least);
    node.wait_for(Topic::Counters, reached).map(drop)
}

fn reload(node: &Node, config: &str) -> Result<()> {
    node.set_config(config)?;
    let output = node.command(&["reload"])?;
    ensure!(output.status.success(), String::from_utf8(output.stderr)?);
    Ok(())
}
