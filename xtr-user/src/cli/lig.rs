//! `xtr lig`: looks an EID up, and may go on to watch it.

use std::{io::Write, process::ExitCode};

use anyhow::bail;
use serde::Serialize;

use super::{
    Output,
    client::describe,
    lookup::{Options, Session, best},
};
use crate::wire::{Address, Eid, Record};

/// How many names one lookup may lead to.
const MOST_NAMES: usize = 16;

#[derive(clap::Args)]
pub struct Args {
    /// Such as 10.1.0.7, '[7]10.1.0.0/24', name:am-train or geo:50.88,4.47
    eid: Eid,
    #[command(flatten)]
    options: Options,
    /// Where a locator is only a name, look that up too
    #[arg(long)]
    follow: bool,
    /// Subscribe, and print each change until interrupted
    #[arg(long, visible_alias = "subscribe")]
    watch: bool,
}

/// The records that came for one EID.
#[derive(PartialEq, Serialize)]
struct Answer {
    eid: Eid,
    mapped: bool,
    records: Vec<Record>,
}

/// All that is printed: the answer, and those for the names that it led to.
#[derive(PartialEq, Serialize)]
struct Report {
    #[serde(flatten)]
    answer: Answer,
    followed: Vec<Answer>,
    subscribed: bool,
    lisp_sec: bool,
}

fn ask(session: &mut Session, eid: &Eid) -> anyhow::Result<Answer> {
    let records = session.get(eid)?;
    let mapped = best(&records, eid).is_some_and(|record| !record.is_negative());
    Ok(Answer {
        eid: eid.clone(),
        mapped,
        records,
    })
}

/// The names that stand for locators, as EIDs in the same instance. One beside an address or a path
/// only labels it.
fn names(records: &[Record], eid: &Eid) -> Vec<Eid> {
    let locators = best(records, eid)
        .into_iter()
        .flat_map(|record| &record.locators);
    let alone = |address: &&Address| {
        address.ip().is_none() && address.rle().is_none() && address.elp().is_none()
    };
    (locators.map(|locator| &locator.address).filter(alone))
        .filter_map(|address| {
            let instance = Some(address.split_instance().0)
                .filter(|&id| id != 0)
                .unwrap_or(eid.instance());
            Some(
                Address::from(address.name()?.clone())
                    .in_instance(instance)
                    .into(),
            )
        })
        .collect()
}

/// Looks up the names that the last EID of `path` leads to, depth first.
fn follow(
    session: &mut Session,
    path: &mut Vec<Eid>,
    found: &mut Vec<Answer>,
) -> anyhow::Result<()> {
    let Some(last) = path.last() else {
        return Ok(());
    };
    for name in names(&session.get(last)?, last) {
        let looped = path.contains(&name);
        path.push(name.clone());
        if looped {
            let path: Vec<_> = path.iter().map(Eid::to_string).collect();
            bail!(
                "the names form a loop: {}; map one of them to locators",
                path.join(" -> ")
            );
        }
        if !found.iter().any(|answer| answer.eid == name) {
            if found.len() == MOST_NAMES {
                bail!(
                    "{} leads to more than {MOST_NAMES} names; look up {name} by itself",
                    path[0]
                );
            }
            found.push(ask(session, &name)?);
            follow(session, path, found)?;
        }
        path.pop();
    }
    Ok(())
}

impl Report {
    fn new(session: &mut Session, eid: &Eid, follow_names: bool) -> anyhow::Result<Self> {
        let answer = ask(session, eid)?;
        let mut followed = Vec::new();
        if follow_names {
            follow(session, &mut vec![eid.canonical()], &mut followed)?;
        }
        Ok(Self {
            answer,
            followed,
            subscribed: session.is_subscribed(eid),
            lisp_sec: session.is_protected(),
        })
    }

    fn answers(&self) -> impl Iterator<Item = &Answer> {
        [&self.answer].into_iter().chain(&self.followed)
    }

    fn text(&self) -> String {
        let mut text = String::new();
        for Answer {
            eid,
            mapped,
            records,
        } in self.answers()
        {
            let verdict = if *mapped {
                "is mapped"
            } else {
                "is not mapped"
            };
            let proof = if self.lisp_sec {
                " (verified by LISP-SEC)"
            } else {
                ""
            };
            text += &format!("{eid} {verdict}{proof}\n");
            text.extend(records.iter().map(|record| describe(record, "  ")));
        }
        text
    }

    /// Negative records come and go without changing what an EID maps to.
    fn mappings(&self) -> Vec<&Record> {
        let records = self.answers().flat_map(|answer| &answer.records);
        let mut mappings: Vec<_> = records.filter(|record| !record.is_negative()).collect();
        mappings.sort_by_key(|record| &record.eid);
        mappings
    }
}

pub fn run(args: Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let mut session = Session::open(args.options, args.watch)?;
    let mut report = Report::new(&mut session, &args.eid, args.follow)?;
    if !args.watch {
        out.report(&report, &report.text())?;
        let mapped = report.answers().all(|answer| answer.mapped);
        return Ok(ExitCode::from(u8::from(!mapped)));
    }
    session.catch_signals()?;
    loop {
        match out.json {
            true => writeln!(out, "{}", serde_json::to_string(&report)?)?,
            false => write!(out, "{}", report.text())?,
        }
        report = loop {
            if !session.wait()? {
                return Ok(ExitCode::SUCCESS);
            }
            let next = Report::new(&mut session, &args.eid, args.follow)?;
            if next.mappings() != report.mappings() {
                break next;
            }
        };
    }
}
