//! Three servers that share a real etcd, with TLS both ways. Each has a link of its own to it.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use xtr::{
    lab::{Link, veth},
    wire::{Ecm, MapRequest},
};

use super::*;

struct Cluster {
    tools: Tools,
    /// etcd's ends.
    links: Vec<Link>,
    _etcd: Process,
}

/// Makes `NAME.pem` and `NAME.key`.
fn certificate(tools: &Tools, name: &str, more: &str) -> Result<()> {
    let line = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /O={name} \
         -keyout {name}.key -out {name}.pem {more}"
    );
    let mut openssl = Command::new("openssl");
    let output = (openssl
        .current_dir(tools.path(""))
        .args(line.split_whitespace()))
    .output()?;
    ensure!(output.status.success(), String::from_utf8(output.stderr)?);
    Ok(())
}

impl Cluster {
    fn new() -> Result<Self> {
        let (servers, store) = (Netns::new()?, Netns::new()?);
        let tools = Tools::new(&servers)?;
        let mut links = Vec::new();
        for n in 1..=3 {
            let (near, far) = veth(&servers, &format!("to{n}"), &store, &format!("from{n}"))?;
            near.address(&format!("198.51.{n}.2/24"))?;
            far.address(&format!("198.51.{n}.1/24"))?;
            // So that a cut loses packets silently, and they flow as soon as it heals.
            near.neighbour(&format!("198.51.{n}.1"), far.mac()?)?;
            links.push(far);
        }
        let leaf = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE";
        let names = "subjectAltName=IP:198.51.1.1,IP:198.51.2.1,IP:198.51.3.1,IP:127.0.0.1";
        certificate(&tools, "ca", "")?;
        certificate(&tools, "stranger", "")?;
        certificate(&tools, "etcd", &format!("{leaf} -addext {names}"))?;
        certificate(&tools, "xtr", leaf)?;
        let flags = "--data-dir data --heartbeat-interval 20 --election-timeout 100 \
            --listen-client-urls https://0.0.0.0:2379 --advertise-client-urls https://198.51.1.1:2379 \
            --cert-file etcd.pem --key-file etcd.key --trusted-ca-file ca.pem --client-cert-auth";
        let mut etcd = Command::new("etcd");
        etcd.current_dir(tools.path(""))
            .args(flags.split_whitespace());
        etcd.stdout(Stdio::null())
            .stderr(File::create(tools.path("log"))?);
        let _etcd = store.spawn(etcd)?;
        wait_until("etcd to serve", || {
            Ok(fs::read_to_string(tools.path("log"))?.contains("serving client"))
        })?;
        Ok(Self {
            tools,
            links,
            _etcd,
        })
    }

    fn config(&self, n: usize, ca: &str, own: &str) -> String {
        let files = self.tools.files.path().display();
        let server = format!(
            "listen = ['127.0.0.10{n}']
             [map-server.etcd]
             endpoints = ['https://198.51.{n}.1:2379']
             ca-file = '{files}/{ca}.pem'
             cert-file = '{files}/{own}.pem'
             key-file = '{files}/{own}.key'
             timeout = '1s'"
        );
        config(&server, "")
    }

    fn server(&self, n: usize) -> Result<(Node, Tools)> {
        // On a busy machine etcd may pass the short time-out, which fails the start.
        let config = self.config(n, "ca", "xtr");
        let node = Node::start(&self.tools.netns, &config)
            .or_else(|_| Node::start(&self.tools.netns, &config))?;
        Ok((node, self.tools.at(&format!("127.0.0.10{n}"))))
    }
}

/// Asks each server for [`HOST`] until told to stop, never twice for one answer, and counts them.
fn keep_asking(tools: &Tools, servers: [&str; 2], stop: &AtomicBool) -> Result<u64> {
    let itr = tools.router("127.0.0.50")?;
    let mut nonce = 0;
    while !stop.load(Relaxed) {
        for server in servers {
            nonce += 1;
            let request = MapRequest::new(nonce, HOST.parse()?, &[itr.socket.local_addr()?.ip()]);
            let ecm = Message::Ecm(Ecm::new(request, CONTROL_PORT)).encode()?;
            itr.socket.send_to(&ecm, (server, CONTROL_PORT))?;
            let answer = itr.receive()?;
            let mapped = matches!(&answer, Message::MapReply(it) if it.nonce == nonce && !it.records[0].is_negative());
            ensure!(mapped, "{server} sent {answer:?}");
        }
        thread::sleep(Duration::from_millis(10));
    }
    Ok(nonce)
}

fn troubled(node: &Node, wanted: bool) -> Result<()> {
    let settled = |status: &Value| status["map_server"]["store_error"].is_string() == wanted;
    node.wait_for(Topic::Status, settled).map(drop)
}

#[test]
fn three_servers_lose_nothing_to_a_death_or_a_partition() -> Result<()> {
    if !root() || !program("etcd") || !program("openssl") {
        return Ok(());
    }
    let cluster = Cluster::new()?;
    let (mut first, a) = cluster.server(1)?;
    let ((second, b), (third, c)) = (cluster.server(2)?, cluster.server(3)?);
    let old = a.router("127.0.0.2")?;
    let replayed = old.message(1, "192.0.2.9")?;
    old.register(&replayed)?;
    old.register(&old.message(2, "192.0.2.1")?)?;
    drop(old);
    b.wait_for(HOST, "192.0.2.1")?;
    c.wait_for(HOST, "192.0.2.1")?;

    let mut faults = || -> Result<()> {
        let mut watch = a.spawn("lig name:bus --watch --key-file secret")?;
        assert_eq!(watch.next()?["subscribed"], true);
        third.wait_for(Topic::Status, |it| it["map_server"]["subscriptions"] == 1)?;
        a.register("name:last-word --rloc 192.0.2.1")?;
        first.stop(Signal::SIGKILL)?;
        b.wait_for("name:last-word", "192.0.2.1")?;

        // The others know its replay counters, and serve its subscribers.
        b.router("127.0.0.2")?.send(&replayed)?;
        counted(&second, "rejected_replay", 1)?;
        c.register("name:bus --merge --rle 192.0.2.1@10")?;
        assert_eq!(locators(&watch.next()?), "rle(192.0.2.1@10)");

        // One server is cut off. It acknowledges nothing, and the later of two changes stays.
        cluster.links[1].down()?;
        b.refused("name:contested --rloc 192.0.2.2 --xtr-id 2")?;
        troubled(&second, true)?;
        c.register("name:contested --rloc 192.0.2.3 --xtr-id 3")?;
        c.register("name:last-word --withdraw")?;

        // Then all are.
        cluster.links[2].down()?;
        let mut rsus = Vec::new();
        for (tools, entry) in [(&b, "192.0.2.2@20"), (&c, "192.0.2.3@30")] {
            rsus.push(tools.spawn(&format!(
                "register name:bus --merge --rle {entry} --keep-alive"
            ))?);
        }
        troubled(&third, true)?;
        assert!(third.log().contains("Lookups go on"), "{}", third.log());
        for (rsu, link) in rsus.iter().zip(&cluster.links[1..]) {
            assert!(fs::read(&rsu.output)?.is_empty());
            link.up()?;
        }
        for rsu in &mut rsus {
            assert_eq!(rsu.next()?["state"], "registered");
        }
        troubled(&second, false)?;
        troubled(&third, false)
    };
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let asking = scope.spawn(|| keep_asking(&a, [&b.server, &c.server], &stop));
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(&mut faults));
        stop.store(true, Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        ensure!(asking.join().unwrap()? > 10, "too few lookups were made");
        Ok(())
    })?;

    first.restart(Signal::SIGKILL)?;
    for tools in [a, b, c] {
        tools.wait_for("name:bus", "rle(192.0.2.1@10,192.0.2.2@20,192.0.2.3@30)")?;
        tools.wait_for("name:contested", "192.0.2.3")?;
        tools.wait_for("name:last-word", "")?;
        assert_eq!(tools.lig(HOST)?, "192.0.2.1");
    }
    Ok(())
}

#[test]
fn a_server_does_not_start_without_trust_both_ways() -> Result<()> {
    if !root() || !program("etcd") || !program("openssl") {
        return Ok(());
    }
    let cluster = Cluster::new()?;
    cluster.server(1)?;
    for (ca, own, said) in [
        ("stranger", "xtr", "UnknownIssuer"),
        ("ca", "stranger", "cannot reach etcd"),
    ] {
        let error = Node::start(&cluster.tools.netns, &cluster.config(1, ca, own)).err();
        let error = error.context("it started")?.to_string();
        assert!(error.contains(said), "{error}");
    }
    Ok(())
}
