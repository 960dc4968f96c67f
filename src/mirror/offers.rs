//! Offers each copy to the hub, for the streams that carry the state itself.
//!
//! A new stream may have had a newer state from another node. So it gets a ticket, and takes only an
//! offer whose copy was found current after it came.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering},
};

use super::{
    answers::Answers,
    handle::{Mirror, View},
};
use crate::{
    access::{ClientKey, KeyId},
    flag_system::{Document, Heartbeat},
    hub::{Hub, Offered, Payload, State, StateOffer, Subscription},
    support::{blocking, stop::Stopper},
};

/// One count for all mirrors, since one may take over another's environment.
static NEXT_TICKET: AtomicU32 = AtomicU32::new(0);

impl Mirror {
    pub fn state_subscription(&self) -> Option<Subscription> {
        let is_current = |answers: &Arc<Answers>| {
            self.answers_now().is_some_and(|now| Arc::ptr_eq(&now, answers))
        };
        let offered = self.offered.lock().clone().filter(|(_, answers)| is_current(answers));
        let ticket = offered.map(|(ticket, _)| ticket).unwrap_or_else(|| {
            let ticket = NEXT_TICKET.load(Ordering::SeqCst);
            self.offer_wanted.notify_one();
            ticket
        });
        Some(Subscription {
            key: self.environment()?.clone(),
            resume: None,
            heartbeat: Heartbeat::Comment,
            payload: Payload::State { ticket },
            client_key: Some(self.key_id()),
        })
    }

    fn key_id(&self) -> KeyId {
        ClientKey::new(self.key().upstream.key.as_bytes()).id()
    }
}

/// When it is stopped, it ends the mirror's streams.
pub fn start(mirror: Arc<Mirror>, hub: Hub) -> Stopper {
    let stopper = Stopper::default();
    let stop = stopper.signal();
    tokio::spawn(async move {
        stop.unless_requested(keep_offering(&mirror, &hub)).await;
        offer(&mirror, &hub, NEXT_TICKET.fetch_add(1, Ordering::SeqCst), Offered::Revoked);
    });
    stopper
}

/// Does nothing until the mirror has its first such stream.
async fn keep_offering(mirror: &Mirror, hub: &Hub) {
    mirror.offer_wanted.notified().await;
    mirror.started().await;
    let (mut view, mut last, mut is_wanted, mut ticket) = (mirror.view.subscribe(), None, true, 0);
    loop {
        // A node without the store would hold the answer for one more fetch. Open streams need not wait.
        let is_alone = view.borrow().gate.is_alone();
        let answers = if is_alone && !is_wanted {
            view.borrow().answers.clone()
        } else {
            ticket = NEXT_TICKET.fetch_add(1, Ordering::SeqCst);
            mirror.answers().await
        };
        let is_refused = mirror.are_keys_refused();
        let content = match &answers {
            _ if is_refused => Offered::Revoked,
            Some(answers) => {
                last = encode(answers, last).await;
                last.as_ref().map_or(Offered::Nothing, |(_, state)| Offered::State(state.clone()))
            }
            None => Offered::Nothing,
        };
        offer(mirror, hub, ticket, content);
        *mirror.offered.lock() =
            answers.clone().filter(|_| !is_refused).map(|answers| (ticket, answers));
        let differs = |view: &View| {
            view.answers.as_ref().map(Arc::as_ptr) != answers.as_ref().map(Arc::as_ptr)
                || view.is_refused != is_refused
        };
        is_wanted = tokio::select! {
            biased;
            () = mirror.offer_wanted.notified() => true,
            _ = view.wait_for(differs) => false,
        };
    }
}

fn offer(mirror: &Mirror, hub: &Hub, ticket: u32, content: Offered) {
    if let Some(environment) = mirror.environment() {
        hub.offer(environment.clone(), StateOffer { key: mirror.key_id(), ticket, content });
    }
}

/// Each copy is encoded once, and all streams share its bytes.
async fn encode(
    answers: &Answers,
    last: Option<(Arc<Document>, State)>,
) -> Option<(Arc<Document>, State)> {
    let (document, time) = (Arc::clone(&answers.document), answers.time);
    let old = match last {
        Some((old, state)) if old.fingerprint == document.fingerprint => {
            return Some((document, State { covers: time, ..state }));
        }
        last => last.map(|(old, _)| old),
    };
    blocking::compute(move || {
        let delta = old.and_then(|old| Some((old.fingerprint, document.delta_event(&old, time)?)));
        let state = State {
            fingerprint: document.fingerprint,
            covers: time,
            whole: document.whole_event(time)?,
            delta,
        };
        Some((document, state))
    })
    .await
}
