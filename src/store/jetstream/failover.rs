//! Chooses the NATS server that the node uses, and moves to another when that one fails.
//!
//! A server can be frozen, or cut off from its peers, and still look connected. So when the active
//! connection is slow to show the stream, the node opens a standby connection to each server that
//! it knows. It moves only if a standby gets an answer and the active connection, asked once more,
//! does not. A NATS that is slow everywhere therefore causes no reconnect.

use std::{
    net::IpAddr,
    pin::pin,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use async_nats::{ServerAddr, jetstream::ErrorCode};
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
    time::{Instant, sleep, timeout},
};
use tracing::info;

use super::{
    api::{Api, ApiError},
    change_stream::{self, StreamInfo},
    connection::{Address, Connection},
    shared::Shared,
    side_connection,
};
use crate::{store::error::StoreError, telemetry::METRICS};

const SUSPECT_AFTER: Duration = Duration::from_secs(1);
const STANDBY_CHECK_EVERY: Duration = Duration::from_millis(250);
/// So that a NATS which is slow now and then is not connected to each time.
const STANDBY_KEPT_FOR: Duration = Duration::from_mins(1);
/// Of the servers that NATS told of. In Kubernetes, each restart brings a new address.
const MAX_DISCOVERED: usize = 16;
const MAX_WAITING_MESSAGES: usize = 65_536;

pub struct Failover {
    node: Arc<Shared>,
    /// Those of `NATS_URL` come first.
    addresses: Vec<Address>,
    active: Option<Arc<Api>>,
    standbys: Option<Standbys>,
}

/// A task for each address. Dropping this closes their connections.
struct Standbys {
    /// Since when the active connection has worked again, if it has.
    unneeded_since: watch::Sender<Option<Instant>>,
    reports: mpsc::Receiver<Report>,
    _tasks: JoinSet<()>,
}

enum Report {
    Unreachable(StoreError),
    /// With the time that it took to show the stream, if it did.
    Connected(Arc<Api>, Option<Duration>),
}

type Checked = Result<(Arc<Api>, StreamInfo), StoreError>;

impl Failover {
    pub fn new(node: Arc<Shared>) -> Self {
        let urls = node.config.servers.iter().cloned();
        let addresses = urls.map(|url| Address { url, tls_name: None }).collect();
        Self { node, addresses, active: None, standbys: None }
    }

    /// Returns the connection to use from now on, and the stream as it shows it.
    pub async fn check(&mut self) -> Checked {
        let checked = match self.active.clone().filter(|api| api.connection.is_open()) {
            Some(api) => self.check_or_move(api).await,
            None => self.connect().await,
        };
        match &checked {
            Ok((api, _)) => {
                self.discover(api);
                self.rest_standbys();
            }
            Err(_) => drop(self.standbys()),
        }
        checked
    }

    /// Any server that answers is better than none.
    async fn connect(&mut self) -> Checked {
        let mut refusals = self.addresses.len();
        loop {
            match self.standbys().recv().await {
                Some(Report::Connected(api, _)) if api.connection.is_open() => {
                    self.activate(&api);
                    return check_stream(&self.node, api).await;
                }
                Some(Report::Unreachable(cause)) if refusals == 1 => return Err(cause),
                Some(Report::Unreachable(_)) => refusals -= 1,
                _ => {}
            }
        }
    }

    async fn check_or_move(&mut self, active: Arc<Api>) -> Checked {
        let node = Arc::clone(&self.node);
        let mut answer = pin!(check_stream(&node, Arc::clone(&active)));
        if !self.is_in_doubt()
            && let Ok(checked) = timeout(SUSPECT_AFTER, &mut answer).await
        {
            return checked;
        }
        let (standby, took) = tokio::select! {
            biased;
            working = next_working(self.standbys()) => working,
            checked = answer => return checked,
        };
        // The first question may have been lost in an election, which is no fault of this server.
        if let Ok(Ok(checked)) =
            timeout(SUSPECT_AFTER.max(3 * took), check_stream(&node, active)).await
        {
            return Ok(checked);
        }
        let checked = check_stream(&node, standby).await?;
        self.activate(&checked.0);
        Ok(checked)
    }

    fn activate(&mut self, api: &Arc<Api>) {
        self.standbys = None;
        if let Some(old) = self.active.replace(Arc::clone(api)) {
            old.connection.close();
            METRICS.store_reconnects.inc();
            info!(server = api.connection.address().url, "using a new connection to NATS");
        }
    }

    fn is_in_doubt(&self) -> bool {
        self.standbys.as_ref().is_some_and(|standbys| standbys.unneeded_since.borrow().is_none())
    }

    /// Starts them, or wakes them, and returns their reports.
    fn standbys(&mut self) -> &mut mpsc::Receiver<Report> {
        let standbys =
            self.standbys.get_or_insert_with(|| Standbys::start(&self.node, &self.addresses));
        if standbys.unneeded_since.send_if_modified(|since| since.take().is_some()) {
            while standbys.reports.try_recv().is_ok() {}
        }
        &mut standbys.reports
    }

    fn rest_standbys(&mut self) {
        self.standbys.take_if(|standbys| {
            let since = standbys.unneeded_since.borrow().unwrap_or_else(Instant::now);
            standbys.unneeded_since.send_replace(Some(since));
            since.elapsed() > STANDBY_KEPT_FOR
                || self.node.has_one_connection.load(Ordering::Relaxed)
        });
    }

    /// A server stops naming the peers that it has lost, just when they are needed. So they are
    /// remembered here.
    fn discover(&mut self, api: &Api) {
        let (info, source) = (api.connection.client().server_info(), api.connection.address());
        let config = &self.node.config;
        let has_tls = info.tls_required
            || source.url.starts_with("tls:")
            || source.url.starts_with("wss:")
            || config.requires_tls();
        let schemes = if source.url.starts_with("ws") { ["ws", "wss"] } else { ["nats", "tls"] };
        let host = || Some(source.url.parse::<ServerAddr>().ok()?.host().to_owned());
        let tls_name = source.tls_name.clone().or_else(host).filter(|_| has_tls);
        // A certificate for one IP address says nothing of another.
        let tls_name = tls_name.filter(|name| name.parse::<IpAddr>().is_err());
        for peer in &info.connect_urls {
            let url = format!("{}://{peer}", schemes[usize::from(has_tls)]);
            if self.addresses.iter().all(|known| !known.url.ends_with(&format!("/{peer}"))) {
                if self.addresses.len() == config.servers.len() + MAX_DISCOVERED {
                    self.addresses.remove(config.servers.len());
                }
                self.addresses.push(Address { url, tls_name: tls_name.clone() });
                self.standbys = None;
            }
        }
    }
}

async fn check_stream(node: &Shared, api: Arc<Api>) -> Checked {
    let info = change_stream::find_or_create(&api, node).await?;
    Ok((api, info))
}

async fn next_working(reports: &mut mpsc::Receiver<Report>) -> (Arc<Api>, Duration) {
    loop {
        if let Some(Report::Connected(api, Some(took))) = reports.recv().await {
            return (api, took);
        }
    }
}

impl Standbys {
    fn start(node: &Arc<Shared>, addresses: &[Address]) -> Self {
        let unneeded_since = watch::Sender::new(None);
        let (reporter, reports) = mpsc::channel(addresses.len());
        let mut tasks = JoinSet::new();
        // In a random order, so that nodes spread over the servers.
        let mut shuffled = addresses.to_vec();
        fastrand::shuffle(&mut shuffled);
        for (place, address) in (0..).zip(shuffled) {
            let standby = Standby {
                node: Arc::clone(node),
                address,
                may_be_load_balancer: addresses.len() == 1,
                unneeded_since: unneeded_since.subscribe(),
                reporter: reporter.clone(),
            };
            tasks.spawn(standby.run(Duration::from_millis(50) * place));
        }
        Self { unneeded_since, reports, _tasks: tasks }
    }
}

struct Standby {
    node: Arc<Shared>,
    address: Address,
    may_be_load_balancer: bool,
    unneeded_since: watch::Receiver<Option<Instant>>,
    reporter: mpsc::Sender<Report>,
}

impl Standby {
    async fn run(mut self, delay: Duration) {
        sleep(delay).await;
        let (config, name) = (&self.node.config, format!("flagcast {}", self.node.name));
        while self.unneeded_since.wait_for(Option::is_none).await.is_ok() {
            match Connection::open(config, &self.address, &name, MAX_WAITING_MESSAGES).await {
                Ok(connection) => {
                    self.keep_asking(&Arc::new(Api::new(connection, config))).await;
                }
                Err(cause) => {
                    side_connection::note_refusal(&self.node, &cause);
                    self.reporter.send(Report::Unreachable(cause)).await.ok();
                }
            }
            sleep(Duration::from_millis(fastrand::u64(250..750))).await;
        }
    }

    /// Returns when another connection should be opened.
    async fn keep_asking(&self, api: &Arc<Api>) {
        self.reporter.send(Report::Connected(Arc::clone(api), None)).await.ok();
        let mut unneeded_since = self.unneeded_since.clone();
        while unneeded_since.wait_for(Option::is_none).await.is_ok() && api.connection.is_open() {
            let asked_at = Instant::now();
            let outcome = change_stream::find(api).await.map(drop);
            let works = outcome.or_else(missing_is_an_answer).is_ok();
            let took = works.then(|| asked_at.elapsed());
            self.reporter.send(Report::Connected(Arc::clone(api), took)).await.ok();
            let is_cluster = api.connection.client().server_info().cluster.is_some();
            if !works && is_cluster && self.may_be_load_balancer {
                return;
            }
            sleep(STANDBY_CHECK_EVERY).await;
        }
    }
}

fn missing_is_an_answer(error: ApiError) -> Result<(), ApiError> {
    if error.is(ErrorCode::STREAM_NOT_FOUND) { Ok(()) } else { Err(error) }
}
