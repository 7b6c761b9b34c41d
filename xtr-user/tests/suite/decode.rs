//! `xtr decode`, the captures of other implementations, and tshark's reading of what we send.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Output},
    time::Duration,
};

use anyhow::Result;
use pcap_file::{
    DataLink,
    pcap::{PcapHeader, PcapPacket, PcapWriter},
};
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use xtr::{
    lab::binary,
    wire::{
        CONTROL_PORT, Ecm, Ids, Locator, MapNotify, MapRegister, MapReply, MapRequest, Message,
        Record, Ttl,
        auth::{Authentication, Form},
    },
};

use crate::support::{program, sample_data};

fn captures() -> Option<PathBuf> {
    sample_data("captures")
}

fn xtr_decode(arguments: &[&str]) -> Result<Output> {
    Ok(Command::new(binary()?)
        .arg("decode")
        .args(arguments)
        .output()?)
}

/// The exit code and the frames.
fn decode(file: &Path, key: Option<&str>) -> Result<(i32, Vec<Value>)> {
    let key_file = NamedTempFile::new()?;
    let mut arguments = vec!["--json", file.to_str().unwrap()];
    if let Some(key) = key {
        fs::write(&key_file, key)?;
        arguments.extend(["--key-file", key_file.path().to_str().unwrap()]);
    }
    let output = xtr_decode(&arguments)?;
    Ok((
        output.status.code().unwrap_or(-1),
        serde_json::from_slice(&output.stdout)?,
    ))
}

fn all<'a>(value: &'a Value, key: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    value[key].as_array().into_iter().flatten()
}

/// Each record as `EID LOCATOR...`.
fn mappings(frame: &Value) -> Vec<String> {
    let words = |record| {
        [&Value::clone(record)["eid"]]
            .into_iter()
            .chain(all(record, "locators").map(|l| &l["address"]))
            .filter_map(Value::as_str)
            .collect::<Vec<_>>()
            .join(" ")
    };
    all(frame, "records").map(words).collect()
}

#[test]
fn every_frame_of_the_peers_decodes_and_its_mac_verifies() -> Result<()> {
    let Some(folder) = captures() else {
        return Ok(());
    };
    let mut files = 0;
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let name = path.file_name().unwrap().to_string_lossy();
        if name.starts_with("oor-") || name.starts_with("lispers-") {
            let (code, frames) = decode(&path, Some("peerkey"))?;
            assert!(
                code == 0 && frames.iter().any(|frame| frame["mac"] == "valid"),
                "{name}"
            );
            let (code, frames) = decode(&path, Some("other"))?;
            assert!(
                code == 1 && frames.iter().all(|frame| frame["mac"] != "valid"),
                "{name}"
            );
            files += 1;
        }
    }
    assert!(files >= 9);
    Ok(())
}

#[test]
fn the_captures_hold_what_their_readme_says() -> Result<()> {
    let Some(folder) = captures() else {
        return Ok(());
    };
    let frame = |file: &str, number: u64| {
        let (code, frames) = decode(&folder.join(file), None).unwrap();
        assert_eq!(code, 0, "{file}");
        frames
            .into_iter()
            .find(|frame| frame["frame"] == number)
            .unwrap()
    };
    let replies = "lispers-02-lig-replies.pcap";
    for (file, number, mapping) in [
        (
            replies,
            6,
            "10.2.1.0/24 list(none,rle(192.0.2.2@0,192.0.2.20@10,2001:db8:ff::30@20))",
        ),
        (
            replies,
            8,
            "10.2.2.0/24 list(192.0.2.2,geo5:48.8533333,2.348611;alt=0.35)",
        ),
        (
            replies,
            10,
            "10.2.3.0/24 list(none,geo5:-33.8677778,-70.6691667;r=100000)",
        ),
        (
            replies,
            12,
            r#"10.2.4.0/24 list(192.0.2.2,json({ "vehicle" : "bus-7" }))"#,
        ),
        (
            replies,
            14,
            "10.2.5.0/24 list(none,elp(192.0.2.20@strict,192.0.2.2@probe))",
        ),
        (replies, 16, "10.2.6.0/24 list(192.0.2.2,name:rsu-2)"),
        (replies, 20, "[7]10.2.0.0/24 192.0.2.2"),
        (replies, 26, "name:bus-7 192.0.2.2"),
        (replies, 28, "name:bus-7 192.0.2.2"),
        (replies, 30, "name:bus"),
        (
            replies,
            42,
            "[100]geo5:48.8533333,2.348611;r=50000 192.0.2.2",
        ),
        (
            "lispers-04-merge-mcast-rle-names.pcap",
            11,
            "multicast(10.1.0.2/32,232.1.1.1/32) list(none,rle(list(192.0.2.2,name:rsu-2)@20,list(192.0.2.1,name:rsu-1)@10))",
        ),
        ("oor-01-v4rloc-iid0.pcap", 36, "11.64.0.0/10"),
        (
            "oor-04-elp-via-rtr.pcap",
            6,
            "10.2.0.0/24 elp(192.0.2.20@strict,192.0.2.2@probe)",
        ),
        (
            "oor-05-bare-rle.pcap",
            6,
            "10.4.0.0/24 rle(192.0.2.2@0,192.0.2.20@10)",
        ),
    ] {
        assert_eq!(mappings(&frame(file, number)), [mapping]);
    }
    assert_eq!(frame(replies, 20)["records"][0]["ttl_seconds"], 5);
    assert_eq!(frame(replies, 27)["inner"]["eids"], json!(["name:bus-77"]));
    assert_eq!(
        mappings(&frame("lispers-01-register-lcaf.pcap", 1)).len(),
        15
    );
    assert_eq!(
        frame("lispers-04-merge-mcast-rle-names.pcap", 12)["inner"]["subscribes_to"],
        json!(["10.3.0.2/32"])
    );
    assert_eq!(
        frame("oor-02-smr-rloc-change.pcap", 10)["flags"],
        json!(["smr"])
    );
    let cisco = frame("LISP-icmp-ping.pcapng", 2);
    assert_eq!(
        (&cisco["nonce"], &cisco["locator_status_bits"]),
        (&json!("0xcc12cf"), &json!("0x1"))
    );
    Ok(())
}

#[test]
fn we_read_tcpdumps_captures_as_tcpdump_does() -> Result<()> {
    let Some(folder) = captures() else {
        return Ok(());
    };
    for name in ["lisp_eid_register", "lisp_eid_notify", "lisp_ipv6"] {
        let text = fs::read_to_string(folder.join(format!("{name}-v.out")))?;
        let words: Vec<_> = text.split([' ', ',', '\n']).collect();
        let theirs: Vec<_> = words
            .windows(2)
            .filter(|pair| ["EID", "LOC"].contains(&pair[0]))
            .map(|pair| pair[1])
            .collect();
        let (code, frames) = decode(&folder.join(format!("{name}.pcap")), None)?;
        assert_eq!(
            (
                code,
                frames
                    .iter()
                    .flat_map(mappings)
                    .collect::<Vec<_>>()
                    .join(" ")
            ),
            (0, theirs.join(" "))
        );
    }
    Ok(())
}

fn pcap(datalink: DataLink, frames: &[Vec<u8>]) -> Result<NamedTempFile> {
    let file = NamedTempFile::new()?;
    let mut writer = PcapWriter::with_header(
        file.as_file(),
        PcapHeader {
            datalink,
            ..PcapHeader::default()
        },
    )?;
    for frame in frames {
        writer.write_packet(&PcapPacket::new(
            Duration::ZERO,
            frame.len() as u32,
            &frame[..],
        )?)?;
    }
    Ok(file)
}

fn length(bytes: usize) -> [u8; 2] {
    (bytes as u16).to_be_bytes()
}

fn udp(payload: &[u8]) -> Vec<u8> {
    [
        [
            CONTROL_PORT.to_be_bytes(),
            CONTROL_PORT.to_be_bytes(),
            length(8 + payload.len()),
            [0, 0],
        ]
        .as_flattened(),
        payload,
    ]
    .concat()
}

fn ipv4(offset: usize, more: bool, payload: &[u8]) -> Vec<u8> {
    let words = [
        [0x45, 0],
        length(20 + payload.len()),
        [0, 1],
        length((offset / 8) | (usize::from(more) << 13)),
        [64, 17],
        [0, 0],
    ];
    [words.as_flattened(), &[192, 0, 2, 1, 192, 0, 2, 2], payload].concat()
}

/// Always with a fragment header.
fn ipv6(offset: usize, more: bool, payload: &[u8]) -> Vec<u8> {
    let fragment = [[17, 0], length(offset | usize::from(more)), [0, 0], [0, 1]];
    [
        &[0x60, 0, 0, 0][..],
        &length(8 + payload.len()),
        &[44, 64],
        &[0x20; 32],
        fragment.as_flattened(),
        payload,
    ]
    .concat()
}

fn record(eid: &str, locators: &[&str]) -> Record {
    let locators = locators
        .iter()
        .map(|text| Locator::new(text.parse::<xtr::wire::Address>().unwrap()));
    Record::new(
        eid.parse::<xtr::wire::Eid>().unwrap(),
        Ttl(10),
        locators.collect(),
    )
}

fn reply() -> Vec<u8> {
    Message::MapReply(MapReply::new(
        1,
        vec![record("10.1.0.0/24", &["192.0.2.1"])],
    ))
    .encode()
    .unwrap()
}

const REPLY: [&str; 1] = ["10.1.0.0/24 192.0.2.1"];

#[test]
fn every_link_type_and_fragments_in_any_order_are_read() -> Result<()> {
    let datagram = udp(&reply());
    for (ip, ether_type) in [
        (ipv4 as fn(usize, bool, &[u8]) -> Vec<u8>, [8, 0]),
        (ipv6, [0x86, 0xdd]),
    ] {
        let packets = [
            ip(32, false, &datagram[32..]),
            ip(0, true, &datagram[..16]),
            ip(16, true, &datagram[16..32]),
        ];
        for (link, header) in [
            (
                DataLink::ETHERNET,
                [&[0; 12][..], &[0x81, 0, 0, 7], &ether_type].concat(),
            ),
            (DataLink::LINUX_SLL, [&[0; 14][..], &ether_type].concat()),
            (DataLink::LINUX_SLL2, [&ether_type[..], &[0; 18]].concat()),
            (DataLink::NULL, vec![0; 4]),
            (DataLink::RAW, vec![]),
        ] {
            let file = pcap(
                link,
                &packets
                    .each_ref()
                    .map(|packet| [&header[..], packet].concat()),
            )?;
            let (code, frames) = decode(file.path(), None)?;
            assert_eq!(
                (code, frames.len(), &frames[0]["frame"]),
                (0, 1, &json!(3)),
                "{link:?}"
            );
            assert_eq!(mappings(&frames[0]), REPLY);
        }
    }
    Ok(())
}

#[test]
fn a_broken_frame_is_reported_and_the_rest_are_read() -> Result<()> {
    let good = ipv4(0, false, &udp(&reply()));
    let frames = [
        ipv4(0, false, &udp(&reply()[..20])),
        good[..40].to_vec(),
        ipv4(0, true, &udp(&reply())[..16]),
        good.clone(),
        good,
    ];
    let file = pcap(DataLink::RAW, &frames)?;
    file.as_file()
        .set_len(file.as_file().metadata()?.len() - 1)?;
    let (code, frames) = decode(file.path(), None)?;
    assert_eq!((code, frames.len()), (1, 5));
    assert_eq!(mappings(&frames[2]), REPLY);
    for (number, said) in [
        (1, "cut short in the record"),
        (2, "20 bytes were captured"),
        (3, "fragments"),
        (5, "the file is cut short"),
    ] {
        let frame = frames
            .iter()
            .find(|frame| frame["frame"] == number)
            .unwrap();
        assert!(frame["error"].as_str().unwrap().contains(said), "{frame}");
    }
    Ok(())
}

#[test]
fn hex_is_one_payload_and_other_input_is_an_error() -> Result<()> {
    let spaced: Vec<_> = reply().iter().map(|byte| format!("{byte:02X}")).collect();
    let output = xtr_decode(&["--hex", &spaced.join(": ")])?;
    assert!(
        output.status.success()
            && String::from_utf8(output.stdout)?.contains("10.1.0.0/24  ttl 10m")
    );
    for (arguments, said) in [
        (&["--hex", "2000"][..], "cut short in the header"),
        (&["--hex", "20x"], "hexadecimal"),
        (
            &[concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml")],
            "neither pcap nor pcapng",
        ),
    ] {
        let output = xtr_decode(arguments)?;
        assert!(
            output.status.code() == Some(2) && String::from_utf8(output.stderr)?.contains(said)
        );
    }
    Ok(())
}

#[test]
fn a_capture_in_another_form_gets_its_remedy() -> Result<()> {
    let file = NamedTempFile::new()?;
    for (start, remedy) in [
        (b"\x1f\x8b\x08\0", "`zcat FILE"),
        (b"\x28\xb5\x2f\xfd", "`zstdcat FILE"),
        (b"\xff\xfe\xd4\0", "PowerShell"),
        (b"\x34\xcd\xb2\xa1", "`editcap FILE"),
    ] {
        fs::write(&file, start)?;
        let said = String::from_utf8(xtr_decode(&[file.path().to_str().unwrap()])?.stderr)?;
        assert!(said.contains(remedy), "{said}");
    }
    Ok(())
}

#[test]
fn tshark_reads_what_we_send() -> Result<()> {
    if !program("tshark") {
        return Ok(());
    }
    let records = vec![
        record(
            "[7]10.1.0.0/24",
            &[
                "rle(192.0.2.1@0,2001:db8::2@10)",
                "elp(192.0.2.3@strict)",
                "list(192.0.2.4,geo5s:50.5,-4)",
            ],
        ),
        record(
            "multicast(10.0.0.0/8,232.1.1.1/32,9)",
            &["name:rsu-1", "list(192.0.2.5,geo:50.5,-4)"],
        ),
    ];
    let ids = Some(Ids {
        xtr_id: 0xab,
        site_id: 1,
    });
    let auth = Authentication::new(0, Form::Sha256);
    let request = |eid: &str| {
        Message::Ecm(Ecm::new(
            MapRequest::new(1, eid.parse().unwrap(), &[[192, 0, 2, 9].into()]),
            CONTROL_PORT,
        ))
    };
    let register = MapRegister {
        want_notify: true,
        auth,
        records: records.clone(),
        ids,
        ..MapRegister::default()
    };
    let mapping = [
        "Instance ID: 7",
        "192.0.2.1, level 0",
        "2001:db8::2, level 10",
        "192.0.2.3, Strict",
        "N50°30'0",
        "232.1.1.1",
        "rsu-1",
        "192.0.2.5",
    ];
    let cases: [(Message, &[&str]); 6] = [
        (
            request("10.1.0.7"),
            &[
                "Record 1: 10.1.0.7/32",
                "Header checksum status: Good",
                "Checksum Status: Good",
            ],
        ),
        (
            request("2001:db8::7"),
            &["Record 1: 2001:db8::7/128", "Checksum Status: Good"],
        ),
        (
            request("name:am-train"),
            &["am-train", "Checksum Status: Good"],
        ),
        (
            Message::MapReply(MapReply::new(1, records.clone())),
            &mapping,
        ),
        (
            Message::MapRegister(register),
            &[
                "(Want-Map-Notify): Set",
                "xTR-ID: 000000000000000000000000000000ab",
            ],
        ),
        (
            Message::MapNotify(MapNotify {
                nonce: 1,
                auth,
                records,
                ids,
            }),
            &mapping,
        ),
    ];
    let frames = cases
        .each_ref()
        .map(|(message, _)| ipv4(0, false, &udp(&message.encode().unwrap())));
    let file = pcap(DataLink::RAW, &frames)?;
    let options = [
        "-nV",
        "-o",
        "udp.check_checksum:TRUE",
        "-o",
        "ip.check_checksum:TRUE",
        "-r",
    ];
    let text = String::from_utf8(
        Command::new("tshark")
            .args(options)
            .arg(file.path())
            .output()?
            .stdout,
    )?;
    let read: Vec<_> = text.split("\n\nFrame ").collect();
    assert!(
        read.len() == cases.len() && !text.contains("Malformed"),
        "{text}"
    );
    for (text, (_, wanted)) in read.iter().zip(cases) {
        for phrase in wanted {
            assert!(text.contains(phrase), "no {phrase:?} in {text}");
        }
    }
    Ok(())
}
