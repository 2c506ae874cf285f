//! What `status` says of the pools that this one is replicated to.

use serde_json::{Value, json};

use super::times::ago;
use crate::cli::shared::output::{Align, table};
use crate::text::{plain, utc};
use crate::volume::Replica;

pub fn pool_id(replica: &Replica) -> Option<String> {
    replica.pool.map(|id| format!("{id:016x}"))
}

pub fn json(replicas: &[Replica]) -> Value {
    let describe = |replica: &Replica| {
        json!({
            "pool": pool_id(replica),
            "name": replica.name,
            "state": replica.state,
            "snapshot": replica.up_to_date.as_ref().map(|(_, snapshot)| plain(snapshot)),
            "up_to_date_at": replica.up_to_date.as_ref().map(|&(time, _)| utc(time)),
        })
    };
    replicas.iter().map(describe).collect()
}

pub fn section(replicas: &[Replica]) -> Option<String> {
    let mut rows = vec![["REPLICA", "POOL", "STATE", "LAST"].map(String::from).to_vec()];
    rows.extend(replicas.iter().map(|replica| {
        let last = replica
            .up_to_date
            .as_ref()
            .map(|(time, snapshot)| format!("up to date with {}, {}", plain(snapshot), ago(*time)));
        vec![
            replica.name.clone(),
            pool_id(replica).unwrap_or("?".into()),
            replica.state.clone().unwrap_or("?".into()),
            last.unwrap_or("never up to date".into()),
        ]
    }));
    (!replicas.is_empty()).then(|| table(&rows, Align::Left).trim_end().into())
}
