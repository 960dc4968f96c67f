//! Messages from one node to all, which nobody keeps and anybody may miss.

use bytes::Bytes;
use tokio::sync::mpsc;

const MAX_WAITING: usize = 256;

/// With the embedded store there is no other node, and it carries nothing.
pub struct Bus(Option<End>);

pub struct BusSender(Option<mpsc::Sender<Bytes>>);

pub(super) struct End {
    pub sender: mpsc::Sender<Bytes>,
    pub receiver: mpsc::Receiver<Bytes>,
}

impl Bus {
    pub(super) fn alone() -> Self {
        Self(None)
    }

    /// With the end that the store serves.
    pub(super) fn pair() -> (Self, End) {
        let [(out, from_node), (into, for_node)] = [(); 2].map(|()| mpsc::channel(MAX_WAITING));
        (
            Self(Some(End { sender: out, receiver: for_node })),
            End { sender: into, receiver: from_node },
        )
    }

    pub fn sender(&self) -> BusSender {
        BusSender(self.0.as_ref().map(|end| end.sender.clone()))
    }

    pub async fn receive(&mut self) -> Bytes {
        if let Some(End { receiver, .. }) = &mut self.0
            && let Some(message) = receiver.recv().await
        {
            return message;
        }
        std::future::pending().await
    }
}

impl BusSender {
    /// Never waits. Returns false if there was no room for it.
    pub fn send(&self, message: impl FnOnce() -> Vec<u8>) -> bool {
        let Some(sender) = &self.0 else { return true };
        sender.try_reserve().map(|room| room.send(message().into())).is_ok()
    }
}
