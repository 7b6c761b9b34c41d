//! The list of running roles, through which the control socket and the status page query them.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde::Serialize;
use serde_json::Value;
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::timeout,
};

use super::role::{Answer, Query, Reporter, Request, Topic};
use crate::{
    status::{
        self, Counters, Explanation, Registrations, Status, handover::Handovers, router::Vehicles,
    },
    wire::Eid,
};

/// How long a role may take over one request.
pub(super) const ROLE_TIMEOUT: Duration = Duration::from_secs(30);

/// The sending end of one role's queue of requests.
#[derive(Clone)]
pub(super) struct RoleQueue {
    pub name: &'static str,
    pub requests: mpsc::Sender<Request>,
}

impl RoleQueue {
    /// Sends the request that `request` makes around a reply channel, and waits for the reply.
    pub async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<Answer<T>>) -> Request,
    ) -> Answer<T> {
        let (reply, answer) = oneshot::channel();
        let exchange = async {
            self.requests.send(request(reply)).await.ok()?;
            answer.await.ok()
        };
        match timeout(ROLE_TIMEOUT, exchange).await {
            Ok(Some(answer)) => answer,
            Ok(None) => Err(format!("the {} role has stopped", self.name)),
            Err(_) => Err(format!("the {} role does not answer", self.name)),
        }
    }

    /// Runs `query` on the role's own thread.
    async fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut dyn Reporter) -> Answer<T> + Send + 'static,
    ) -> Answer<T> {
        self.ask(|reply| {
            Request::Query(Box::new(move |role| {
                // The asker may have given up waiting.
                let _ = reply.send(query(role));
            }))
        })
        .await
    }
}

/// The roles that run now. The supervisor updates the list as a reload adds or removes one.
#[derive(Clone)]
pub(super) struct RoleRegistry {
    pub queues: watch::Receiver<Arc<[RoleQueue]>>,
    pub xtr_id: watch::Receiver<u128>,
    pub started: Instant,
}

impl RoleRegistry {
    /// Answers a query from the control socket. It fails if no role of this node can answer it.
    pub async fn answer(&self, query: Query) -> Answer<Value> {
        match query {
            Query::Show { topic } => self.show(topic).await,
            Query::Explain { eid } => {
                let eid = eid.parse::<Eid>().map_err(|error| error.to_string())?;
                let explain = move |role: &mut dyn Reporter, all: &mut _| role.explain(&eid, all);
                let explanation = self.gather(Explanation::default(), explain).await?;
                required("xtr", (!explanation.is_empty()).then_some(explanation))
            }
            Query::Station { attach, station } => {
                let outcome = self.ask_one("xtr", move |role| role.station(attach, &station));
                required("xtr", outcome.await?)
            }
        }
    }

    async fn show(&self, topic: Topic) -> Answer<Value> {
        match topic {
            Topic::Status => to_json(self.status().await?),
            Topic::Counters => to_json(self.counters().await?),
            Topic::Vehicles => required("xtr", self.vehicles().await?),
            Topic::Handovers => required("xtr", self.handovers().await?),
            Topic::MapCache => {
                let map_cache = self.ask_one("xtr", |role| Ok(role.map_cache()));
                required("xtr", map_cache.await?)
            }
            Topic::Isis => {
                let database = self.ask_one("isis", |role| Ok(role.isis_database()));
                required("isis", database.await?)
            }
            Topic::Registrations => {
                let all = self.gather(Registrations::default(), |role, all| {
                    role.registrations(all);
                    Ok(())
                });
                required("xtr", Some(all.await?).filter(|all| !all.is_empty()))
            }
        }
    }

    pub async fn status(&self) -> Answer<Status> {
        let node = status::Node {
            version: env!("CARGO_PKG_VERSION"),
            xtr_id: format!("{:032x}", *self.xtr_id.borrow()),
            pid: std::process::id(),
            uptime_s: self.started.elapsed().as_secs(),
            roles: self.running().iter().map(|role| role.name).collect(),
        };
        let status = Status {
            node,
            ..Status::default()
        };
        self.gather(status, |role, status| {
            role.status(status);
            Ok(())
        })
        .await
    }

    pub async fn counters(&self) -> Answer<Counters> {
        self.gather(Counters::default(), |role, counters| {
            role.counters(counters);
            Ok(())
        })
        .await
    }

    /// Gives `None` if this node is not a router.
    pub async fn vehicles(&self) -> Answer<Option<Vehicles>> {
        self.ask_one("xtr", |role| Ok(role.vehicles())).await
    }

    /// Gives `None` if this node is not a router.
    pub async fn handovers(&self) -> Answer<Option<Handovers>> {
        self.ask_one("xtr", |role| Ok(role.handovers())).await
    }

    fn running(&self) -> Arc<[RoleQueue]> {
        self.queues.borrow().clone()
    }

    /// Passes `answer` to each role in turn, so that it can fill in its part.
    async fn gather<T: Send + 'static>(
        &self,
        mut answer: T,
        fill: impl Fn(&mut dyn Reporter, &mut T) -> Answer + Clone + Send + 'static,
    ) -> Answer<T> {
        for queue in self.running().iter() {
            let fill = fill.clone();
            let filled = queue.query(move |role| fill(role, &mut answer).map(|()| answer));
            answer = filled.await?;
        }
        Ok(answer)
    }

    /// Asks only the role called `name`, so that a hand-over never waits for a role that has no
    /// part in it. Gives `None` if that role does not run.
    async fn ask_one<T: Send + 'static>(
        &self,
        name: &str,
        query: impl FnOnce(&mut dyn Reporter) -> Answer<Option<T>> + Send + 'static,
    ) -> Answer<Option<T>> {
        match self.running().iter().find(|queue| queue.name == name) {
            Some(queue) => queue.query(query).await,
            None => Ok(None),
        }
    }
}

/// The answer as JSON, or an error that names the table that would have provided one.
fn required(table: &str, answer: Option<impl Serialize>) -> Answer<Value> {
    match answer {
        Some(answer) => to_json(answer),
        None => Err(format!(
            "this node cannot answer that: its config has no [{table}] table"
        )),
    }
}

pub(super) fn to_json(answer: impl Serialize) -> Answer<Value> {
    serde_json::to_value(answer).map_err(|error| format!("cannot write the answer: {error}"))
}
