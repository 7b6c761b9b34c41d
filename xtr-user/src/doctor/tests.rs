//! The faults that the test machine's kernel cannot have. The suite provokes the others for real.

use super::{facts::*, *};

fn nic(name: &str) -> Interface {
    Interface {
        name: name.into(),
        driver: "ice".into(),
        up: true,
        ethernet: true,
        mtu: 1600,
        ..Interface::default()
    }
}

fn machine(interfaces: Vec<Interface>) -> Facts {
    Facts {
        kernel: "6.1.0-18-amd64".into(),
        privileged: true,
        has_tun: true,
        pin_dir_is_bpffs: true,
        forwards_ipv4: true,
        forwards_ipv6: Some(true),
        interfaces,
        ..Facts::default()
    }
}

fn underlay(name: &str) -> Plan {
    Plan {
        interfaces: Some(vec![(name.into(), Side::Underlay)]),
        ..Plan::default()
    }
}

#[track_caller]
fn only(plan: &Plan, facts: &Facts) -> Finding {
    let mut findings = judge(plan, facts);
    assert_eq!(findings.len(), 1, "{findings:#?}");
    findings.remove(0)
}

#[test]
fn the_kernel_must_be_5_18() {
    for (release, faults) in [
        ("4.19.0", 1),
        ("5.9.1", 1),
        ("5.17.15-x", 1),
        ("5.18-rc1", 0),
        ("6.1", 0),
    ] {
        let mut facts = machine(vec![nic("eth0")]);
        facts.kernel = release.into();
        let checks: Vec<_> = (judge(&underlay("eth0"), &facts).iter().map(|f| f.check)).collect();
        assert_eq!(checks, vec!["kernel"; faults], "{release}");
    }
}

#[test]
fn a_vlan_is_generic_and_its_parent_must_keep_tags() {
    let vlan = Interface {
        kind: Kind::Vlan,
        driver: "802.1Q VLAN Support".into(),
        parent: Some("eth0".into()),
        ..nic("eth0.7")
    };
    let mut parent = nic("eth0");
    parent.offloads.rx_vlan = true;
    let facts = machine(vec![parent, vlan]);
    let finding = only(&underlay("eth0.7"), &facts);
    assert_eq!(
        (finding.check, finding.severity),
        ("vlan", Severity::Warning)
    );
    assert!(finding.problem.contains("name eth0 in [xtr]"));
    let fix = only(&underlay("eth0"), &facts).fix;
    assert_eq!(fix.unwrap(), "ethtool -K eth0 rxvlan off");
}

#[test]
fn a_bond_is_as_good_as_its_ports_and_its_mode() {
    let port = |name| Interface {
        master: Some("bond0".into()),
        ..nic(name)
    };
    let bond = Interface {
        kind: Kind::Bond,
        ..nic("bond0")
    };
    let mut facts = machine(vec![bond, port("eth0"), port("eth1")]);
    assert!(judge(&underlay("bond0"), &facts).is_empty());
    assert_eq!(only(&underlay("eth0"), &facts).check, "bond_port");

    facts.interfaces[0].xdp = Some(XdpSupport::default());
    let fix = only(&underlay("bond0"), &facts).fix;
    assert_eq!(
        fix.unwrap(),
        "ip link set dev bond0 type bond mode active-backup"
    );

    facts.interfaces[2].driver = "r8169".into();
    let finding = only(&underlay("bond0"), &facts);
    assert!(finding.problem.contains("its port eth1 (r8169) has none"));
}

#[test]
fn jumbo_frames_need_a_multi_buffer_driver() {
    let mut facts = machine(vec![nic("eth0")]);
    facts.interfaces[0].mtu = 9000;
    let plan = Plan {
        insists_on_native: true,
        ..underlay("eth0")
    };
    let support = |multi_buffer| XdpSupport {
        native: true,
        takes_redirects: true,
        multi_buffer,
    };
    facts.interfaces[0].xdp = Some(support(true));
    assert!(judge(&plan, &facts).is_empty());
    facts.interfaces[0].xdp = Some(support(false));
    let finding = only(&plan, &facts);
    assert_eq!(
        (finding.check, finding.severity),
        ("mtu_too_large", Severity::Fault)
    );
}

#[test]
fn a_fix_quotes_the_interface_for_the_shell() {
    let mut interface = nic("a;'b");
    interface.offloads.lro = true;
    let fix = only(&underlay("a;'b"), &machine(vec![interface])).fix;
    assert_eq!(fix.unwrap(), r"ethtool -K 'a;'\''b' lro off");
}

#[test]
fn a_program_held_by_a_link_is_detached_through_it_and_ours_is_welcome() {
    let with = |name: &str| {
        let program = Program {
            name: Some(name.into()),
            link: Some(9),
            ..Program::default()
        };
        machine(vec![Interface {
            program: Some(program),
            ..nic("eth0")
        }])
    };
    let fix = only(&underlay("eth0"), &with("firewall")).fix;
    assert_eq!(fix.unwrap(), "bpftool link detach id 9");
    assert!(judge(&underlay("eth0"), &with("xtr_access")).is_empty());
}

#[test]
fn only_a_petr_must_forward() {
    let mut facts = machine(vec![nic("eth0")]);
    facts.forwards_ipv4 = false;
    let mut plan = underlay("eth0");
    assert_eq!(only(&plan, &facts).severity, Severity::Warning);
    plan.needs_forwarding = true;
    assert_eq!(only(&plan, &facts).severity, Severity::Fault);
}

#[test]
fn the_machine_needs_tun_and_a_place_for_pins() {
    let mut facts = machine(Vec::new());
    (facts.has_tun, facts.pin_dir_is_bpffs) = (false, false);
    let mut plan = Plan::default();
    assert_eq!(only(&plan, &facts).check, "tun");
    facts.has_tun = true;
    plan.pin_dir = Some("/sys/fs/bpf/xtr".into());
    assert_eq!(
        only(&plan, &facts).fix.unwrap(),
        "mount --mkdir -t bpf bpf /sys/fs/bpf"
    );
}
