//! Puts a question to every running role and merges their answers.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde_json::{Value, json};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::timeout,
};

use super::role::{Answer, Query, Request, Topic};
use crate::config::Config;

/// How long a role may take over one request.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);

/// The way to one role. It takes the whole config, whichever part the role itself takes.
#[derive(Clone)]
pub(super) struct Line {
    pub name: &'static str,
    pub requests: mpsc::Sender<Request<Config>>,
}

impl Line {
    pub async fn ask(
        &self,
        request: impl FnOnce(oneshot::Sender<Answer>) -> Request<Config>,
    ) -> Answer {
        let (reply, answer) = oneshot::channel();
        let exchange = async {
            self.requests.send(request(reply)).await.ok()?;
            answer.await.ok()
        };
        match timeout(PATIENCE, exchange).await {
            Ok(Some(answer)) => answer,
            Ok(None) => Err(format!("the {} role has stopped", self.name)),
            Err(_) => Err(format!("the {} role does not answer", self.name)),
        }
    }
}

#[derive(Clone)]
pub(super) struct Switchboard {
    pub lines: watch::Receiver<Arc<[Line]>>,
    pub xtr_id: u128,
    pub started: Instant,
}

impl Switchboard {
    /// Fails if the node lacks the role that the question is for.
    pub async fn ask(&self, query: Query) -> Answer {
        let needs = match query {
            Query::Show {
                topic: Topic::Status | Topic::Counters,
            } => return self.collect(query).await,
            Query::Show { topic: Topic::Isis } => "isis",
            _ => "xtr",
        };
        let answer = self.collect(query).await?;
        if answer == json!({}) && !self.lines.borrow().iter().any(|line| line.name == needs) {
            return Err(format!(
                "this node cannot answer that: its config has no [{needs}] table"
            ));
        }
        Ok(answer)
    }

    pub async fn collect(&self, query: Query) -> Answer {
        let lines = self.lines.borrow().clone();
        let mut merged = json!({});
        if let Query::Show {
            topic: Topic::Status,
        } = query
        {
            merged["node"] = json!({
                "version": env!("CARGO_PKG_VERSION"),
                "xtr_id": format!("{:032x}", self.xtr_id),
                "pid": std::process::id(),
                "uptime_s": self.started.elapsed().as_secs(),
                "roles": lines.iter().map(|line| line.name).collect::<Vec<_>>(),
            });
        }
        // A hand-over must not wait for a role that has no part in it.
        let urgent = matches!(query, Query::Station { .. });
        for line in lines.iter().filter(|line| !urgent || line.name == "xtr") {
            let answer = line.ask(|reply| Request::Query(query.clone(), reply)).await;
            merge(&mut merged, answer?);
        }
        Ok(merged)
    }
}

fn merge(into: &mut Value, from: Value) {
    match (into, from) {
        (Value::Object(into), Value::Object(from)) => {
            for (key, value) in from {
                merge(into.entry(key).or_insert(Value::Null), value);
            }
        }
        (Value::Array(into), Value::Array(from)) => into.extend(from),
        (_, Value::Null) => {}
        (into, from) => *into = from,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn answers_that_share_a_section_lose_nothing() {
        let mut merged = json!({"dropped": {"a": 1}, "list": [1]});
        merge(&mut merged, json!({"dropped": {"b": 2}, "list": [2]}));
        assert_eq!(merged, json!({"dropped": {"a": 1, "b": 2}, "list": [1, 2]}));
    }
}
