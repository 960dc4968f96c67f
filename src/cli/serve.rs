//! `flagcast serve`: wires a node together, and takes it apart again.

mod jobs;
mod signals;

use std::{net::SocketAddr, process::ExitCode, sync::Arc, time::Duration};

use signals::StopSignals;
use tracing::{error, info, warn};

use super::validate;
use crate::{
    api::{Router, Services},
    cluster::Cluster,
    config::{ServeFlags, Settings},
    console::{self, Survey},
    hub, identities,
    ingest::{self, SourceServices},
    mirror::{self, Mirrors},
    store::Store,
    support::{memory, stop::Stopper, tasks::Tasks},
    telemetry::{self, METRICS},
    transport::{Capacity, Server},
    values::RuleSources,
};

/// For deleting the node's consumers. NATS reaps those that are left.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(4);
const HURRIED_CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

pub fn run(flags: &ServeFlags) -> ExitCode {
    signals::ignore_harmless();
    let mut settings = match validate::settings(flags, "flagcast cannot start") {
        Ok(settings) => settings,
        Err(code) => return code,
    };
    let _log =
        telemetry::start_logging(settings.log_format, std::mem::take(&mut settings.log_filter));
    info!(version = env!("CARGO_PKG_VERSION"), "flagcast is starting");
    settings.warnings.iter().for_each(|warning| warn!("{warning}"));

    // The embedded store reads on blocking threads, and gains nothing from hundreds.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().max_blocking_threads(8).enable_all().build();
    let outcome = runtime.map_err(|error| error.to_string()).and_then(|runtime| {
        let outcome = runtime.block_on(serve(settings));
        runtime.shutdown_background();
        outcome
    });
    outcome.map_or_else(
        |cause| {
            error!(cause, "flagcast cannot run");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

async fn serve(mut settings: Settings) -> Result<(), String> {
    let upstreams = settings.take_upstreams();
    let Settings { api, transport, store, timing, file, identity_memory, .. } = settings;
    let mut signals =
        StopSignals::listen().map_err(|error| format!("cannot hear signals: {error}"))?;
    let mut tasks = Tasks::default();
    let (store, store_events) =
        Store::open(store, &mut tasks).map_err(|error| error.to_string())?;
    let store = Arc::new(store);
    let access = file.part(|file| Arc::clone(&file.access));
    let (mirrors, workers) = (Mirrors::default(), Stopper::default());
    let observe = {
        let mirrors = mirrors.clone();
        move |event: &_| mirrors.observe(event)
    };
    let hub =
        hub::start(Arc::clone(&store), store_events, observe, access.clone(), timing, &mut tasks);
    let (cluster, inboxes) = Cluster::new(Arc::clone(&store));
    let webhooks = file.part(|file| Arc::new(file.webhooks.clone()));
    let services = mirror::Services {
        store: Arc::clone(&store),
        hub: hub.clone(),
        cluster: Arc::clone(&cluster),
        has_webhook: Box::new(move |key| webhooks.current().iter().any(|it| it.is_for(key))),
    };
    mirror::start(
        mirrors.clone(),
        upstreams,
        services,
        inboxes.mirrors,
        workers.signal(),
        &mut tasks,
    )
    .await;
    let node_id = cluster.node_id.clone();
    let identities = identities::start(
        identity_memory,
        mirrors.clone(),
        (cluster, inboxes.identities),
        workers.signal(),
        &mut tasks,
    );
    let evaluators = file.part(|file| Arc::clone(&file.evaluators));
    let rule_sources =
        RuleSources::start(evaluators, mirrors.clone(), Arc::clone(&store), &mut tasks);
    let port = transport.listen.first().map_or(0, SocketAddr::port);
    let (tail, survey) = console::start(
        node_id,
        port,
        &store,
        hub.clone(),
        mirrors.clone(),
        access.clone(),
        &mut tasks,
    );
    let tail = api.admin_token.is_some().then_some(tail);

    tasks.spawn(ingest::read_inbox(Arc::clone(&store), workers.signal()));
    let sources =
        SourceServices { store: Arc::clone(&store), hub: hub.clone(), access: access.clone() };
    jobs::start(sources, file, workers.signal(), &mut tasks);

    let (capacity, lifecycle) =
        (Arc::new(Capacity::measure(transport.max_streams)), Arc::default());
    let router = Box::new(Router(Arc::new(Services {
        config: api,
        store: Arc::clone(&store),
        access,
        mirrors,
        identities,
        rule_sources,
        tail,
        survey: Arc::clone(&survey),
        capacity: Arc::clone(&capacity),
        lifecycle: Arc::clone(&lifecycle),
    })));
    let server = Server::start(transport, hub, capacity, lifecycle, router, &mut tasks)?;
    tokio::spawn(memory::release_after_peaks(|| {
        (METRICS.streams_opened.get(), METRICS.streams_open.get().unsigned_abs())
    }));

    let life = async {
        signals.next().await;
        info!(streams = server.open_streams(), over = ?timing.drain, "draining; signal again to stop at once");
        tokio::select! {
            () = shut_down(&server, &survey, &workers, &store, timing.drain) => {}
            () = signals.next() => shut_down_at_once(&server, &survey, &workers, &store).await,
        }
        info!("stopped");
    };
    tokio::select! {
        () = life => Ok(()),
        cause = tasks.first_failure() => Err(cause),
    }
}

async fn shut_down(
    server: &Server,
    survey: &Survey,
    workers: &Stopper,
    store: &Store,
    drain: Duration,
) {
    server.drain(drain).await;
    server.stop().await;
    tokio::join!(survey.membership.leave(), workers.stop());
    store.close(CLOSE_TIMEOUT).await;
}

async fn shut_down_at_once(server: &Server, survey: &Survey, workers: &Stopper, store: &Store) {
    server.stop().await;
    let stopping = async { tokio::join!(survey.membership.leave(), workers.stop()) };
    tokio::time::timeout(HURRIED_CLOSE_TIMEOUT, stopping).await.ok();
    store.close(HURRIED_CLOSE_TIMEOUT).await;
}
