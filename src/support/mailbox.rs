//! A queue from many tasks to one, which takes everything at once.
//!
//! Every HTTP/2 connection has one, so it must cost next to nothing while empty; a channel
//! allocates room for 32 messages. It has no bound: its readers never wait for anything else.

use std::{
    mem,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use parking_lot::Mutex;

pub struct Mailbox<T>(Arc<Mutex<Inner<T>>>);

struct Inner<T> {
    items: Vec<T>,
    reader: Option<Waker>,
}

impl<T> Mailbox<T> {
    pub fn post(&self, item: T) {
        self.post_all([item]);
    }

    pub fn post_all(&self, items: impl IntoIterator<Item = T>) {
        let mut inner = self.0.lock();
        inner.items.extend(items);
        let reader = inner.reader.take();
        drop(inner);
        if let Some(reader) = reader {
            reader.wake();
        }
    }

    /// Takes what is there, and wakes the task when more comes.
    pub fn take(&self, cx: &Context<'_>) -> Vec<T> {
        let mut inner = self.0.lock();
        if !inner.reader.as_ref().is_some_and(|reader| reader.will_wake(cx.waker())) {
            inner.reader = Some(cx.waker().clone());
        }
        mem::take(&mut inner.items)
    }

    /// Waits for at least one message. Nothing is lost if the wait is cancelled.
    pub async fn receive(&self) -> Vec<T> {
        std::future::poll_fn(|cx| {
            let items = self.take(cx);
            if items.is_empty() { Poll::Pending } else { Poll::Ready(items) }
        })
        .await
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Inner { items: Vec::new(), reader: None })))
    }
}

impl<T> Clone for Mailbox<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}
