//! Frames from pcap and pcapng files, and their link headers.

use std::{
    io::{Cursor, Read},
    time::Duration,
};

use anyhow::{Context, bail};
use pcap_file::{
    DataLink,
    pcap::{PcapReader, PcapTsResolution},
    pcapng::{Block, PcapNgReader},
};

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
const VLAN_TAGS: [u16; 3] = [0x8100, 0x88a8, 0x9100];

pub struct Frame {
    /// From 1, as in Wireshark.
    pub number: u64,
    pub time: Option<Duration>,
    link: DataLink,
    data: Vec<u8>,
}

impl Frame {
    /// The EtherType, past any VLAN tags, and what follows it. Below 0x600 it is an 802.3 length,
    /// or Linux's 4, and an LLC header follows.
    pub fn network(&self) -> Result<(u16, &[u8]), String> {
        let short = || "cut short in the link header".to_owned();
        let word = |at: usize| {
            self.data
                .get(at..)
                .and_then(<[u8]>::first_chunk)
                .map(|&bytes| u16::from_be_bytes(bytes))
        };
        let (type_at, mut start) = match self.link {
            DataLink::ETHERNET => (Some(12), 14),
            DataLink::LINUX_SLL => (Some(14), 16),
            DataLink::LINUX_SLL2 => (Some(0), 20),
            DataLink::NULL | DataLink::LOOP => (None, 4),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => (None, 0),
            other => {
                return Err(format!(
                    "link type {other:?} is not supported; capture on an Ethernet device or on `any`"
                ));
            }
        };
        let mut ether_type = match type_at {
            Some(at) => word(at).ok_or_else(short)?,
            None if word(start).ok_or_else(short)? >> 12 == 6 => IPV6,
            None => IPV4,
        };
        while VLAN_TAGS.contains(&ether_type) {
            ether_type = word(start + 2).ok_or_else(short)?;
            start += 4;
        }
        Ok((ether_type, self.data.get(start..).ok_or_else(short)?))
    }
}

enum Format {
    Pcap(PcapReader<Box<dyn Read>>),
    PcapNg(PcapNgReader<Box<dyn Read>>),
}

pub struct Capture {
    /// `None` once the file's own structure has failed, since nothing marks the next frame.
    format: Option<Format>,
    frames: u64,
}

impl Capture {
    pub fn new(mut reader: Box<dyn Read>) -> anyhow::Result<Self> {
        let mut magic = Vec::new();
        reader.by_ref().take(4).read_to_end(&mut magic)?;
        let whole: Box<dyn Read> = Box::new(Cursor::new(magic.clone()).chain(reader));
        let format = match magic[..] {
            [0x0a, 0x0d, 0x0d, 0x0a] => {
                Format::PcapNg(PcapNgReader::new(whole).context("its pcapng header is damaged")?)
            }
            [0xa1, 0xb2, 0xc3, 0xd4]
            | [0xa1, 0xb2, 0x3c, 0x4d]
            | [0xd4, 0xc3, 0xb2, 0xa1]
            | [0x4d, 0x3c, 0xb2, 0xa1] => {
                Format::Pcap(PcapReader::new(whole).context("its pcap header is damaged")?)
            }
            [] => bail!("it is empty"),
            _ if let Some(tool) = unpacker(&magic) => {
                bail!("it is compressed; try `{tool} FILE | xtr decode -`")
            }
            [0xff, 0xfe, ..] => bail!(
                "it is UTF-16 text, which PowerShell's `>` makes of a capture; \
                 capture again with `-w FILE`"
            ),
            _ => bail!(
                "it is neither pcap nor pcapng; `editcap FILE OUT.pcapng` converts other captures, \
                 and --hex takes one payload in hexadecimal"
            ),
        };
        Ok(Self {
            format: Some(format),
            frames: 0,
        })
    }

    /// An error comes with the number of the frame that it stands for.
    pub fn next_frame(&mut self) -> Option<Result<Frame, (u64, String)>> {
        self.frames += 1;
        let number = self.frames;
        let frame = match self.format.as_mut()? {
            Format::Pcap(reader) => next_pcap(reader, number),
            Format::PcapNg(reader) => next_pcapng(reader, number),
        };
        let damaged = |error: anyhow::Error| {
            self.format = None;
            (
                number,
                format!("the file is cut short or damaged from here on: {error:#}"),
            )
        };
        frame.map_err(damaged).transpose()
    }
}

/// The command that unpacks a file which starts like this.
fn unpacker(magic: &[u8]) -> Option<&'static str> {
    Some(match magic {
        [0x1f, 0x8b, ..] => "zcat",
        b"\x28\xb5\x2f\xfd" => "zstdcat",
        b"\x04\x22\x4d\x18" => "lz4cat",
        b"\xfd7zX" => "xzcat",
        [b'B', b'Z', b'h', _] => "bzcat",
        b"PK\x03\x04" => "unzip -p",
        _ => return None,
    })
}

fn next_pcap(reader: &mut PcapReader<Box<dyn Read>>, number: u64) -> anyhow::Result<Option<Frame>> {
    let header = reader.header();
    // The raw form, because a frame's odd length or time is no reason to stop.
    Ok(reader.next_raw_packet().transpose()?.map(|packet| {
        let fraction = match header.ts_resolution {
            PcapTsResolution::MicroSecond => Duration::from_micros(packet.ts_frac.into()),
            PcapTsResolution::NanoSecond => Duration::from_nanos(packet.ts_frac.into()),
        };
        let time = Some(Duration::from_secs(packet.ts_sec.into()) + fraction);
        Frame {
            number,
            time,
            link: header.datalink,
            data: packet.data.into(),
        }
    }))
}

fn next_pcapng(
    reader: &mut PcapNgReader<Box<dyn Read>>,
    number: u64,
) -> anyhow::Result<Option<Frame>> {
    while let Some((block, state)) = reader.next_block().transpose()? {
        let (interface, time, data) = match block {
            Block::EnhancedPacket(packet) => {
                (packet.interface_id, Some(packet.timestamp), packet.data)
            }
            Block::Packet(packet) => (
                packet.interface_id.into(),
                Some(packet.timestamp),
                packet.data,
            ),
            Block::SimplePacket(packet) => (0, None, packet.data),
            _ => continue,
        };
        let link = state
            .interfaces()
            .get(interface as usize)
            .context("a frame names no known interface")?
            .linktype;
        return Ok(Some(Frame {
            number,
            time,
            link,
            data: data.into(),
        }));
    }
    Ok(None)
}
