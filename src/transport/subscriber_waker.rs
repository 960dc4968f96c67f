//! A waker that tells which of a task's many subscribers it was for.

use std::{
    sync::Arc,
    task::{Wake, Waker},
};

use crate::{hub::SubscriberId, support::mailbox::Mailbox};

struct SubscriberWaker<T> {
    id: SubscriberId,
    woken: Mailbox<T>,
}

pub fn new<T: From<SubscriberId> + Send + 'static>(id: SubscriberId, woken: &Mailbox<T>) -> Waker {
    Arc::new(SubscriberWaker { id, woken: woken.clone() }).into()
}

impl<T: From<SubscriberId>> Wake for SubscriberWaker<T> {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.post(self.id.into());
    }
}
