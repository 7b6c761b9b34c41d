//! What a node does for the service manager that runs it. Without one, none of this has an effect.

use std::{collections::BTreeMap, env, fs, path::Path, time::Duration};

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::time::sleep;
use tracing::warn;

use super::registry::RoleRegistry;
use crate::config::node::Node;

/// `xtr.service` sets this variable to the file that `xtr-detach.service` reads.
const NODE_FILE: &str = "XTR_NODE_FILE";

pub fn notify(state: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(state) {
        warn!(%error, "cannot notify the service manager");
    }
}

/// Feeds systemd's watchdog, but only while every role answers.
pub async fn feed_watchdog(limit: Duration, roles: RoleRegistry) {
    loop {
        match roles.status().await {
            Ok(_) => notify(&[NotifyState::Watchdog]),
            Err(error) => warn!(error, "withholding the watchdog's signal"),
        }
        sleep(limit / 4).await;
    }
}

/// Saves the `[node]` table with which the node has started. With it, `xtr detach` finds the data
/// plane whatever becomes of the config file, even if that gets another `state-dir`.
pub fn record_node(node: &Node) {
    let Some(path) = env::var_os(NODE_FILE) else {
        return;
    };
    if let Err(error) = write_node(Path::new(&path), node) {
        let path = path.display();
        warn!(%error, "cannot write {path}; a stop will rely on the config file to detach");
    }
}

fn write_node(path: &Path, node: &Node) -> Result<()> {
    let draft = path.with_extension("new");
    fs::write(&draft, toml::to_string(&BTreeMap::from([("node", node)]))?)?;
    Ok(fs::rename(draft, path)?)
}
