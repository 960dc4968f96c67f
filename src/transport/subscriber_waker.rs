//! A waker that tells which of a task's many subscribers it was for.

use std::{
    sync::Arc,
    task::{Wake, Waker},
};

use crate::{hub::SubscriberId, support::mailbox::Mailbox};

struct SubscriberWaker {
    id: SubscriberId,
    woken: Mailbox<SubscriberId>,
}

pub fn new(id: SubscriberId, woken: &Mailbox<SubscriberId>) -> Waker {
    Arc::new(SubscriberWaker { id, woken: woken.clone() }).into()
}

impl Wake for SubscriberWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.post(self.id);
    }
}
