//! `xtr decode`

mod capture;
mod explain;
mod isis;
mod udp;

use std::{
    fs::File,
    io::{self, Read, Write},
    path::{Path, PathBuf},
    process::ExitCode,
    time::{Duration, SystemTime},
};

use anyhow::{Context, anyhow};

use self::{capture::Capture, explain::Explained, udp::Reassembly};
use super::Output;
use crate::{
    config::peer::read_key_file,
    wire::{CONTROL_PORT, DATA_PORT, auth::Key},
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("input").required(true))]
pub struct Args {
    /// A pcap or pcapng file, or - for standard input
    #[arg(group = "input")]
    file: Option<PathBuf>,
    /// One UDP payload, in hexadecimal
    #[arg(long, group = "input")]
    hex: Option<String>,
    /// That payload is a data packet, not a control message
    #[arg(long, conflicts_with = "file")]
    data: bool,
    /// Holds a key with which to verify MACs; repeat it for several
    #[arg(long, value_name = "FILE")]
    key_file: Vec<PathBuf>,
    /// Show IS-IS too, with the positions in the TLV of this code
    #[arg(long, value_name = "CODE", conflicts_with = "hex")]
    isis_geo_tlv: Option<u8>,
}

/// Prints frames as they come. The JSON is one array, with a frame on each line.
struct Printer<'a> {
    out: &'a mut Output,
    printed: u64,
    faulty: u64,
}

impl Printer<'_> {
    fn print(&mut self, explained: &Explained) -> io::Result<()> {
        self.faulty += u64::from(explained.is_faulty());
        self.printed += 1;
        match (self.out.json, self.printed) {
            (true, 1) => write!(self.out, "[\n{}", explained.json()),
            (true, _) => write!(self.out, ",\n{}", explained.json()),
            (false, _) => write!(self.out, "{}", explained.text("")),
        }
    }

    fn finish(self, with_isis: bool) -> io::Result<ExitCode> {
        match (self.out.json, self.printed) {
            (true, 0) => writeln!(self.out, "[]")?,
            (true, _) => writeln!(self.out, "\n]")?,
            (false, 0) => writeln!(
                self.out,
                "no LISP here: nothing uses UDP port {DATA_PORT} or {CONTROL_PORT}; {}",
                match with_isis {
                    true => "nor is there any IS-IS",
                    false => "to see IS-IS, give --isis-geo-tlv",
                }
            )?,
            (false, _) => {}
        }
        if self.faulty > 0 {
            writeln!(
                io::stderr(),
                "{} of {} frames are broken or fail their MAC",
                self.faulty,
                self.printed
            )?;
        }
        Ok(ExitCode::from(u8::from(self.faulty > 0)))
    }
}

/// As tools print it: with spaces, colons, commas or `0x`.
fn parse_hex(text: &str) -> anyhow::Result<Vec<u8>> {
    let groups = text.split(|c: char| c.is_whitespace() || c == ':' || c == ',');
    let digits: String = groups
        .map(|group| group.trim_start_matches("0x").trim_start_matches("0X"))
        .collect();
    hex::decode(digits).map_err(|error| anyhow!("--hex takes pairs of hexadecimal digits: {error}"))
}

fn open(path: &Path) -> anyhow::Result<Capture> {
    let reader: Box<dyn Read> = match path == "-" {
        true => Box::new(io::stdin()),
        false => Box::new(File::open(path)?),
    };
    Capture::new(reader)
}

fn timestamp(since_1970: Duration) -> Option<String> {
    /// RFC 3339 has four digits for the year.
    const YEAR_10000: Duration = Duration::from_secs(253_402_300_800);
    (since_1970 < YEAR_10000)
        .then(|| humantime::format_rfc3339_micros(SystemTime::UNIX_EPOCH + since_1970).to_string())
}

/// `None` for a frame that holds nothing of ours. A new protocol is a new arm here.
fn explain_frame(
    frame: &capture::Frame,
    fragments: &mut Reassembly,
    keys: &[Key],
    isis_geo_tlv: Option<u8>,
) -> Option<Explained> {
    let datagram = match frame.network() {
        Err(error) => return Some(Explained::broken(error)),
        Ok((capture::IPV4 | capture::IPV6, packet)) => fragments.datagram(frame.number, packet)?,
        Ok((length, payload)) => return isis::explain(length, payload, isis_geo_tlv?),
    };
    let explained = match (datagram.destination.port(), &datagram.payload) {
        (_, Err(error)) => Explained::broken(error),
        (DATA_PORT, Ok(payload)) => explain::data(payload),
        (_, Ok(payload)) => explain::control(payload, keys),
    };
    Some(explained.between(datagram.source, datagram.destination))
}

pub fn run(args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let keys = args
        .key_file
        .iter()
        .map(|path| read_key_file(path))
        .collect::<Result<Vec<_>, _>>()?;
    let mut printer = Printer {
        out,
        printed: 0,
        faulty: 0,
    };
    if let Some(hex) = &args.hex {
        let payload = parse_hex(hex)?;
        let explained = if args.data {
            explain::data(&payload)
        } else {
            explain::control(&payload, &keys)
        };
        printer.print(&explained.or_error().context("that is not a LISP message")?)?;
    }
    if let Some(path) = &args.file {
        let mut capture = open(path).with_context(|| format!("cannot read {}", path.display()))?;
        let mut fragments = Reassembly::default();
        while let Some(frame) = capture.next_frame() {
            let explained = match frame {
                Ok(frame) => explain_frame(&frame, &mut fragments, &keys, args.isis_geo_tlv)
                    .map(|e| e.at(frame.number, frame.time.and_then(timestamp))),
                Err((number, error)) => Some(Explained::broken(error).at(number, None)),
            };
            explained.map_or(Ok(()), |explained| printer.print(&explained))?;
        }
        for number in fragments.incomplete() {
            printer.print(
                &Explained::broken("the other fragments of this packet are missing")
                    .at(number, None),
            )?;
        }
    }
    Ok(printer.finish(args.isis_geo_tlv.is_some())?)
}
