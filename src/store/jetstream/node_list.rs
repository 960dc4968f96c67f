//! The list of the install's nodes. It is one message in the stream of changes, so that it needs no
//! permission of its own.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::JetStream;
use crate::store::{error::StoreError, node_list::NodeList};

#[derive(Default, Serialize, Deserialize)]
struct Record {
    nodes: NodeList,
}

impl JetStream {
    pub async fn edit_nodes(&self, edit: impl Fn(&mut NodeList)) -> Result<NodeList, StoreError> {
        let (api, subject) = (self.node.session()?.api, self.node.subjects.node_list());
        loop {
            let last = api.message(json!({ "last_by_subj": subject })).await?;
            // If it can't be read, every node soon lists itself again.
            let record = last.as_ref().and_then(|last| serde_json::from_slice(&last.body).ok());
            let Record { nodes: before } = record.unwrap_or_default();
            let mut record = Record { nodes: before.clone() };
            edit(&mut record.nodes);
            if record.nodes == before {
                return Ok(before);
            }
            let (body, sequence) =
                (json!(record).to_string(), last.map_or(0, |last| last.sequence));
            match api.publish(subject.clone(), body.into(), Some(sequence)).await {
                Ok(_) => return Ok(record.nodes),
                Err(error) if error.is_conflict() => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}
