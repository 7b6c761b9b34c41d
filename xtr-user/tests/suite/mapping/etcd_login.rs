//! A real etcd as operators set it up: from a config file, and with authentication enabled.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::json;

use super::*;

const PASSWORD: &str = "pässword \"1\"";
const LOGIN: &str = "user = 'xtr'\npassword-file = 'FILES/password'";

struct Etcd {
    tools: Tools,
    _process: Process,
}

impl Etcd {
    /// `settings` are added to etcd's config file.
    fn start(settings: &str) -> Result<Self> {
        let tools = Tools::new(&Netns::new()?)?;
        fs::write(tools.path("password"), format!("{PASSWORD}\r\n"))?;
        let config = format!(
            "data-dir: data\nheartbeat-interval: 20\nelection-timeout: 100\nbcrypt-cost: 4\n\
             listen-client-urls: http://127.0.0.1:2379\n\
             advertise-client-urls: http://127.0.0.1:2379\n{settings}"
        );
        fs::write(tools.path("etcd.yaml"), config)?;
        let mut etcd = Command::new("etcd");
        etcd.current_dir(tools.path(""));
        etcd.args(["--config-file", "etcd.yaml"]);
        etcd.stdout(Stdio::null());
        etcd.stderr(File::create(tools.path("log"))?);
        let etcd = Self {
            _process: tools.netns.spawn(etcd)?,
            tools,
        };
        wait_until("etcd to serve", || {
            Ok(etcd.log()?.contains("serving insecure client"))
        })?;
        Ok(etcd)
    }

    fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.tools.path("log"))?)
    }

    /// Does what the `etcdctl` command of the same name does.
    fn administer(&self, method: &str, request: Value) -> Result<()> {
        let connect = || Ok(TcpStream::connect("127.0.0.1:2379")?);
        let (mut stream, body) = (self.tools.netns.run(connect)?, request.to_string());
        stream.set_read_timeout(Some(PATIENCE))?;
        let head = format!(
            "POST /v3/auth/{method} HTTP/1.0\r\nContent-Length: {}",
            body.len()
        );
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        ensure!(response.contains(" 200 OK"), "{method}: {response}");
        Ok(())
    }

    /// Adds the user `xtr`, who may use only `/xtr/`, and enables authentication.
    fn demand_a_login(&self) -> Result<()> {
        for name in ["root", "xtr"] {
            self.administer("user/add", json!({"name": name, "password": PASSWORD}))?;
            self.administer("role/add", json!({"name": name}))?;
            self.administer("user/grant", json!({"user": name, "role": name}))?;
        }
        let [key, end] = ["/xtr/", "/xtr0"].map(|key| STANDARD.encode(key));
        let prefix = json!({"permType": "READWRITE", "key": key, "range_end": end});
        self.administer("role/grant", json!({"name": "xtr", "perm": prefix}))?;
        self.administer("enable", json!({}))
    }

    /// Starts the Map-Server at 127.0.0.10N, with `settings` added to its `[map-server.etcd]`.
    fn server(&self, n: usize, settings: &str) -> Result<(Node, Tools)> {
        let settings = settings.replace("FILES", &self.tools.files.path().to_string_lossy());
        let server = format!(
            "listen = ['127.0.0.10{n}']
             [map-server.etcd]\nendpoints = ['http://127.0.0.1:2379']\n{settings}"
        );
        let node = Node::start(&self.tools.netns, &config(&server, ""))?;
        Ok((node, self.tools.at(&format!("127.0.0.10{n}"))))
    }

    /// What a Map-Server with these settings says as it fails to start.
    fn refusal(&self, settings: &str) -> Result<String> {
        let error = self.server(9, settings).err().context("it started")?;
        Ok(error.to_string())
    }
}

#[test]
fn servers_log_in_and_outlive_their_tokens() -> Result<()> {
    if !root() || !program("etcd") {
        return Ok(());
    }
    let etcd = Etcd::start("enable-grpc-gateway: true\nauth-token-ttl: 1")?;
    // The first server has its login before etcd demands one, as in a gradual change.
    let brisk = format!("{LOGIN}\ntimeout = '2s'");
    let (first, a) = etcd.server(1, &brisk)?;
    a.register("name:before --rloc 192.0.2.1")?;
    etcd.demand_a_login()?;
    a.register("name:after --rloc 192.0.2.2")?;
    let (second, b) = etcd.server(2, &brisk)?;
    assert_eq!(b.lig("name:before")?, "192.0.2.1");
    assert_eq!(b.lig("name:after")?, "192.0.2.2");

    // The servers write nothing meanwhile, so the first token that etcd refuses is a watch's.
    // By then the writers' tokens have been idle for as long.
    let logged = etcd.log()?.len();
    wait_until("a token to expire", || {
        Ok(etcd.log()?[logged..].contains("invalid auth token"))
    })?;
    a.register("name:from-a --rloc 192.0.2.3")?;
    b.register("name:from-b --rloc 192.0.2.4")?;
    b.wait_for("name:from-a", "192.0.2.3")?;
    a.wait_for("name:from-b", "192.0.2.4")?;
    for node in [&first, &second] {
        let mut check = Command::new(binary()?);
        check.args(["check", "--json", "--config"]);
        let settings = check.arg(node.path("xtr.toml")).output()?.stdout;
        let said = node.log() + &String::from_utf8(settings)?;
        assert!(said.contains("password-file"), "{said}");
        for unwanted in ["pässword", "token", "denied", "ended the watch"] {
            assert!(!said.contains(unwanted), "{said}");
        }
    }
    Ok(())
}

#[test]
fn each_refusal_by_etcd_names_its_remedy() -> Result<()> {
    if !root() || !program("etcd") {
        return Ok(());
    }
    // etcd 3.4 takes a config file without the key to mean false. Later versions do not.
    let said = Etcd::start("enable-grpc-gateway: false")?.refusal("")?;
    assert!(said.contains("Add `enable-grpc-gateway: true`"), "{said}");

    let etcd = Etcd::start("enable-grpc-gateway: true")?;
    etcd.demand_a_login()?;
    for (settings, remedy) in [
        ("", "it demands a login; set user and password-file"),
        (
            "user = 'xtr'\npassword = 'hunter2'",
            "correct user and password-file",
        ),
        (&format!("{LOGIN}\nprefix = '/other'"), "grant-permission"),
    ] {
        let said = etcd.refusal(settings)?;
        assert!(said.contains(remedy) && !said.contains("hunter2"), "{said}");
    }
    Ok(())
}
