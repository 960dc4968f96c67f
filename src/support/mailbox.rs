//! A queue from many tasks to one, which takes everything at once.
//!
//! It costs next to nothing while empty, and has no bound: its readers never wait for anything else.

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
        inner.wake_on_post(cx);
        mem::take(&mut inner.items)
    }

    /// Takes what is there, and asks for no wake.
    pub fn take_now(&self) -> Vec<T> {
        mem::take(&mut self.0.lock().items)
    }

    /// Is ready if there is something to take.
    pub fn poll_ready(&self, cx: &Context<'_>) -> Poll<()> {
        let mut inner = self.0.lock();
        if !inner.items.is_empty() {
            return Poll::Ready(());
        }
        inner.wake_on_post(cx);
        Poll::Pending
    }

    /// Waits for at least one message. Nothing is lost if the wait is cancelled.
    pub async fn receive(&self) -> Vec<T> {
        self.ready().await;
        self.take_now()
    }

    pub async fn ready(&self) {
        std::future::poll_fn(|cx| self.poll_ready(cx)).await;
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl<T> Inner<T> {
    fn wake_on_post(&mut self, cx: &Context<'_>) {
        if !self.reader.as_ref().is_some_and(|reader| reader.will_wake(cx.waker())) {
            self.reader = Some(cx.waker().clone());
        }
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
