//! The faults that the test machine's kernel cannot have. The suite provokes the others for real.

use super::{facts::*, *};
use crate::datapath::driver::{Card, Features, ethtool::Queues};

fn nic(name: &str) -> Interface {
    Interface {
        name: name.into(),
        card: Card {
            driver: "ice".into(),
            mtu: 1600,
            ..Card::default()
        },
        up: true,
        ethernet: true,
        ..Interface::default()
    }
}

fn card(name: &str, driver: &str, mtu: u32) -> Interface {
    let mut interface = nic(name);
    (interface.card.driver, interface.card.mtu) = (driver.into(), mtu);
    interface
}

fn machine(interfaces: Vec<Interface>) -> Facts {
    Facts {
        kernel: "6.1.0-18-amd64".into(),
        privileged: true,
        has_tun: true,
        has_btf: true,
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
        parent: Some("eth0".into()),
        ..card("eth0.7", "802.1Q VLAN Support", 1600)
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

    facts.interfaces[0].xdp = Some(Features::default());
    let fix = only(&underlay("bond0"), &facts).fix;
    assert_eq!(
        fix.unwrap(),
        "ip link set dev bond0 type bond mode active-backup"
    );

    facts.interfaces[2].card.driver = "r8169".into();
    let finding = only(&underlay("bond0"), &facts);
    assert!(finding.problem.contains("its port eth1 (r8169) has none"));
}

#[test]
fn jumbo_frames_need_a_multi_buffer_driver() {
    let mut facts = machine(vec![nic("eth0")]);
    facts.interfaces[0].card.mtu = 9000;
    let plan = Plan {
        insists_on_native: true,
        ..underlay("eth0")
    };
    let support = |multi_buffer| Features {
        native: true,
        takes_redirects: true,
        multi_buffer,
        takes_multi_buffer: multi_buffer,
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

#[test]
fn drivers_that_stop_at_1500_are_named_and_never_told_to_go_higher() {
    for driver in ["igc", "st_gmac", "st_xgmac"] {
        let finding = only(
            &underlay("eth0"),
            &machine(vec![card("eth0", driver, 1536)]),
        );
        assert_eq!(finding.check, "mtu_too_large");
        assert!(
            finding.problem.contains("above an MTU of 1500"),
            "{finding:?}"
        );
        assert_eq!(finding.fix.unwrap(), "ip link set dev eth0 mtu 1500");

        let mut plan = underlay("eth0");
        plan.interfaces
            .as_mut()
            .unwrap()
            .push(("eth1".into(), Side::Access));
        let cards = ["eth0", "eth1"].map(|name| card(name, driver, 1500));
        let finding = only(&plan, &machine(cards.into()));
        assert!(
            finding.problem.contains("1536 would cost native XDP"),
            "{finding:?}"
        );
        assert_eq!((finding.check, finding.fix), ("mtu", None));
    }
}

#[test]
fn ena_needs_half_its_queues_free_even_in_a_bond() {
    let bond = Interface {
        kind: Kind::Bond,
        ..card("bond0", "bonding", 1500)
    };
    let port = Interface {
        master: Some("bond0".into()),
        ..card("eth0", "ena", 1500)
    };
    let mut facts = machine(vec![bond, port]);
    facts.interfaces[1].card.queues = Queues { in_use: 5, most: 8 };
    let fix = only(&underlay("bond0"), &facts).fix;
    assert_eq!(fix.unwrap(), "ethtool -L eth0 combined 4");
    facts.interfaces[1].card.queues.in_use = 4;
    assert!(judge(&underlay("bond0"), &facts).is_empty());
}

#[test]
fn the_striding_queue_of_mlx5_costs_native_mode_or_a_copy() {
    let mut facts = machine(vec![card("eth0", "mlx5_core", 9000)]);
    facts.interfaces[0].xdp = Some(Features {
        native: true,
        takes_redirects: true,
        multi_buffer: true,
        takes_multi_buffer: true,
    });
    assert!(judge(&underlay("eth0"), &facts).is_empty());
    facts.interfaces[0].card.striding_queue = true;
    for (kernel, severity) in [("6.12.9", Severity::Warning), ("6.18.1", Severity::Note)] {
        facts.kernel = kernel.into();
        let finding = only(&underlay("eth0"), &facts);
        assert_eq!(
            (finding.check, finding.severity),
            ("empty_first_buffer", severity)
        );
        assert_eq!(
            finding.fix.unwrap(),
            "ethtool --set-priv-flags eth0 rx_striding_rq off"
        );
    }
    facts.interfaces[0].card.mtu = 3498;
    assert!(judge(&underlay("eth0"), &facts).is_empty());
}

#[test]
fn jumbo_frames_that_xdp_cannot_send_are_said_to_be_slow() {
    let mut facts = machine(vec![card("eth0", "ice", 9000)]);
    assert!(
        only(&underlay("eth0"), &facts)
            .problem
            .contains("Before Linux 6.3")
    );
    facts.interfaces[0].xdp = Some(Features {
        native: true,
        takes_redirects: true,
        multi_buffer: true,
        takes_multi_buffer: false,
    });
    assert_eq!(only(&underlay("eth0"), &facts).check, "jumbo_slow_path");
}

#[test]
fn a_kernel_without_btf_is_noted() {
    let facts = Facts {
        has_btf: false,
        ..machine(Vec::new())
    };
    assert_eq!(only(&Plan::default(), &facts).check, "btf");
}
