//! Keeps a task running for each source and webhook of the config file. A reload disturbs only
//! those that it changed.

use futures_util::future::join_all;
use tokio::task::JoinSet;

use crate::{
    config::ConfigFile,
    ingest::{Source, SourceServices},
    support::{
        reloading::Reloading,
        stop::{StopSignal, Stopper},
        tasks::Tasks,
    },
    webhook::Webhook,
};

#[derive(Clone, PartialEq)]
enum Job {
    Source(Source),
    Webhook(Box<Webhook>),
}

struct Jobs {
    node: SourceServices,
    running: Vec<(Job, Stopper)>,
    tasks: JoinSet<()>,
}

/// Webhooks have their backlogs before it returns, so they miss no change that this node takes.
pub fn start(
    node: SourceServices,
    mut file: Reloading<ConfigFile>,
    stop: StopSignal,
    tasks: &mut Tasks,
) {
    let mut jobs = Jobs { node, running: Vec::new(), tasks: JoinSet::new() };
    jobs.start_missing(Job::all_in(&file.current()));
    tasks.spawn(async move {
        loop {
            tokio::select! {
                file = file.next() => jobs.follow(&file).await,
                Some(Err(error)) = jobs.tasks.join_next() => {
                    if let Ok(panic) = error.try_into_panic() {
                        std::panic::resume_unwind(panic);
                    }
                }
                () = stop.requested() => break,
            }
        }
        join_all(jobs.running.iter().map(|(_, stopper)| stopper.stop())).await;
        Ok(())
    });
}

impl Job {
    fn all_in(file: &ConfigFile) -> Vec<Self> {
        let webhooks = file.webhooks.iter().map(|webhook| Self::Webhook(webhook.clone().into()));
        file.sources.iter().cloned().map(Self::Source).chain(webhooks).collect()
    }
}

impl Jobs {
    async fn follow(&mut self, file: &ConfigFile) {
        file.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let wanted = Job::all_in(file);
        let unwanted: Vec<_> =
            self.running.extract_if(.., |(job, _)| !wanted.contains(job)).collect();
        self.start_missing(wanted);
        join_all(unwanted.iter().map(|(_, stopper)| stopper.stop())).await;
        for (job, _) in unwanted {
            if let Job::Webhook(old) = job
                && file.webhooks.iter().all(|webhook| webhook.name != old.name)
            {
                self.node.store.forget_backlog(&old.name).await;
            }
        }
    }

    fn start_missing(&mut self, wanted: Vec<Job>) {
        for job in wanted {
            if self.running.iter().any(|(running, _)| *running == job) {
                continue;
            }
            let stopper = Stopper::default();
            let (node, stop) = (self.node.clone(), stopper.signal());
            match job.clone() {
                Job::Source(source) => self.tasks.spawn(async move {
                    stop.unless_requested(source.run(node)).await;
                }),
                Job::Webhook(webhook) => {
                    let backlog = node.store.backlog(&webhook.name);
                    self.tasks.spawn(webhook.run(backlog, stop))
                }
            };
            self.running.push((job, stopper));
        }
    }
}
