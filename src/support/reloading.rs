//! A value that can be replaced while the node runs, such as a setting that is read from a file.

use tokio::sync::watch;

#[derive(Clone)]
pub struct Reloading<T>(watch::Receiver<T>);

impl<T: Clone + Send + Sync + 'static> Reloading<T> {
    /// Also returns the sender that replaces it.
    pub fn new(value: T) -> (watch::Sender<T>, Self) {
        let (sender, receiver) = watch::channel(value);
        (sender, Self(receiver))
    }

    pub fn fixed(value: T) -> Self {
        Self(watch::channel(value).1)
    }

    pub fn current(&self) -> T {
        self.0.borrow().clone()
    }

    /// Waits for a value that this copy has not returned before; for ever, if it is fixed.
    pub async fn next(&mut self) -> T {
        if self.0.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
        self.0.borrow_and_update().clone()
    }

    /// A value made of this and another, which follows both.
    pub fn combine<U, P>(
        &self,
        mut other: Reloading<U>,
        make: impl Fn(T, U) -> P + Send + 'static,
    ) -> Reloading<P>
    where
        U: Clone + Send + Sync + 'static,
        P: Send + Sync + 'static,
    {
        let (combined, receiver) = watch::channel(make(self.current(), other.current()));
        let mut this = self.clone();
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    _ = this.next() => {}
                    _ = other.next() => {}
                }
                combined.send_replace(make(this.current(), other.current()));
            }
        });
        Reloading(receiver)
    }

    /// A part of the value, which follows the whole.
    pub fn part<P: Send + Sync + 'static>(&self, pick: fn(&T) -> P) -> Reloading<P> {
        let (part, receiver) = watch::channel(pick(&self.current()));
        let mut whole = self.clone();
        tokio::spawn(async move { while part.send(pick(&whole.next().await)).is_ok() {} });
        Reloading(receiver)
    }
}
