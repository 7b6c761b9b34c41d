//! `xtr doctor` finds each fault in a namespace, and the command that it prints mends it.

use std::{
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use rtnetlink::packet_route::link::{LinkAttribute, LinkXdp};
use serde_json::Value;
use xtr::lab::{Link, Netns, Node, Offload, Process, binary, veth};

use crate::support::{program, root};

/// A router's namespace in good order.
struct Site {
    router: Netns,
    underlay: Link,
    access: Link,
    host: Link,
    /// A namespace with neither a name nor a process cannot be found.
    resident: Process,
}

impl Site {
    fn new() -> Result<Option<Self>> {
        if !root() || !["ip", "ethtool", "sysctl"].into_iter().all(program) {
            return Ok(None);
        }
        let (router, outside) = (Netns::new()?, Netns::new()?);
        router.forward()?;
        let (underlay, _) = veth(&router, "eth0", &outside, "core")?;
        let (access, host) = veth(&router, "eth1.a", &outside, "host")?;
        underlay.set_mtu(1536)?;
        let mut sleep = Command::new("sleep");
        sleep.arg("300");
        Ok(Some(Self {
            resident: outside.spawn(sleep)?,
            router,
            underlay,
            access,
            host,
        }))
    }

    fn doctor(&self, access: &str) -> Result<Vec<Value>> {
        let mut doctor = Command::new(binary()?);
        doctor.args(["doctor", "--json", "--underlay=eth0", "--access", access]);
        let output = self.router.output(&mut doctor)?;
        let report: Value = serde_json::from_slice(&output.stdout)?;
        let mut findings = report["findings"].as_array().context("no list")?.clone();
        let faulty = findings.iter().any(|f| f["severity"] == "fault");
        assert_eq!(output.status.code(), Some(faulty.into()));
        // This one is about the host, not the namespace.
        findings.retain(|finding| finding["check"] != "bpffs");
        Ok(findings)
    }

    fn checks(&self, access: &str) -> Result<Vec<Value>> {
        let findings = self.doctor(access)?;
        Ok(findings.iter().map(|f| f["check"].clone()).collect())
    }

    /// `check` must be the one finding, and gone once its fix has run.
    fn mend(&self, check: &str) -> Result<()> {
        let findings = self.doctor("eth1.a")?;
        ensure!(
            findings.len() == 1 && findings[0]["check"] == check,
            "expected {check}, not {findings:#?}"
        );
        let fix = findings[0]["fix"].as_str().context("no fix")?;
        let ran = self.router.output(Command::new("sh").args(["-c", fix]))?;
        ensure!(ran.status.success(), "{fix}: {ran:?}");
        let left = self.doctor("eth1.a")?;
        ensure!(left.is_empty(), "{fix} left {left:#?}");
        Ok(())
    }
}

#[test]
fn the_printed_commands_mend_settings_and_offloads() -> Result<()> {
    let Some(site) = Site::new()? else {
        return Ok(());
    };
    site.host.offload(Offload::TxChecksum, true)?;
    site.mend("veth_tx_checksum")?;
    site.host.offload(Offload::Gro, false)?;
    site.mend("veth_peer")?;
    let host = site.host.offload(Offload::Gro, false)?.down()?;
    host.offload(Offload::Gro, true)?.up()?;
    site.mend("veth_gro_unnoticed")?;
    site.router.sysctl("net.ipv4.ip_forward", "0")?;
    site.mend("forwarding")?;
    site.router.sysctl("net.ipv6.conf.all.forwarding", "0")?;
    site.mend("forwarding")?;
    site.router.sysctl("net.ipv4.conf.eth0.rp_filter", "2")?;
    site.router.sysctl("net.ipv4.conf.all.rp_filter", "1")?;
    site.mend("rp_filter")?;
    site.underlay.set_mtu(1300)?;
    site.mend("mtu")?;
    site.access.down()?;
    site.mend("down")?;
    site.access.join(&site.router.bridge("br0")?)?;
    site.mend("bridge_port")
}

#[test]
fn one_driver_without_native_xdp_makes_gro_a_problem_everywhere() -> Result<()> {
    let Some(site) = Site::new()? else {
        return Ok(());
    };
    site.router.bridge("br0")?.offload(Offload::Gro, false)?;
    assert_eq!(site.checks("br0")?, ["gro", "no_native_xdp"]);
    Ok(())
}

#[test]
fn a_routers_config_says_what_matters_and_its_own_program_is_welcome() -> Result<()> {
    let Some(site) = Site::new()? else {
        return Ok(());
    };
    site.underlay.address("2001:db8::1/64")?;
    let config = "[xtr]\nunderlay = ['eth0']\naccess = ['eth1.a']\nrlocs = ['2001:db8::1']\n";
    let node = Node::start(&site.router, config)?;
    let doctor = || -> Result<_> {
        let mut doctor = Command::new(binary()?);
        doctor
            .args(["doctor", "--config"])
            .arg(node.path("xtr.toml"));
        let output = site.router.output(&mut doctor)?;
        Ok((output.status.code(), String::from_utf8(output.stdout)?))
    };
    let (code, text) = doctor()?;
    assert!(
        text.contains("    ip link set dev eth0 mtu 1556\n"),
        "{text}"
    );
    assert!(text.ends_with("Faults: 0. Warnings: 0.\n"), "{text}");
    assert_eq!(code, Some(0));

    node.set_config(&format!("{config}petr = ['10.0.0.0/8']"))?;
    site.router.sysctl("net.ipv4.ip_forward", "0")?;
    let (code, text) = doctor()?;
    assert!(
        text.starts_with("fault: this machine: IPv4 forwarding"),
        "{text}"
    );
    assert_eq!(code, Some(1));
    Ok(())
}

#[test]
fn what_cannot_be_examined_is_said() -> Result<()> {
    let Some(mut site) = Site::new()? else {
        return Ok(());
    };
    assert_eq!(site.checks("eth9")?[0], "missing");
    assert_eq!(site.checks("lo")?[0], "not_ethernet");
    site.resident.0.kill()?;
    site.resident.wait()?;
    assert_eq!(site.checks("eth1.a")?, ["veth_peer_unknown"; 2]);
    Ok(())
}

#[test]
fn another_xdp_program_is_named_and_removed() -> Result<()> {
    let Some(site) = Site::new()? else {
        return Ok(());
    };
    let firewall = load_firewall()?;
    let program = LinkAttribute::Xdp(vec![LinkXdp::Fd(firewall.as_raw_fd())]);
    (site.access).set("attach", |link| link.append_extra_attribute(program))?;
    let problem = site.doctor("eth1.a")?[0]["problem"].to_string();
    assert!(problem.contains("firewall"), "{problem}");
    site.mend("other_xdp_program")
}

/// An XDP program that is not ours: `r0 = XDP_PASS; exit`.
#[allow(unsafe_code)]
fn load_firewall() -> Result<OwnedFd> {
    const BPF_PROG_LOAD: u32 = 5;
    const BPF_PROG_TYPE_XDP: u64 = 6;
    let code: [u64; 2] = [2 << 32 | 0xb7, 0x95];
    // `union bpf_attr`, little-endian: type and length, code, licence, no log, the name.
    let mut attributes = [0; 8];
    attributes[0] = 2 << 32 | BPF_PROG_TYPE_XDP;
    attributes[1] = code.as_ptr() as u64;
    attributes[2] = c"MIT".as_ptr() as u64;
    attributes[6] = u64::from_le_bytes(*b"firewall");
    let size = size_of_val(&attributes);
    // SAFETY: the attributes, and what they point to, outlive the call.
    let fd = unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_LOAD, attributes.as_ptr(), size) };
    ensure!(fd >= 0, std::io::Error::last_os_error());
    // SAFETY: the kernel has just given us this descriptor.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) })
}
