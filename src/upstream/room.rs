//! One flag API's limit on requests in flight, and the requests that wait for it.
//!
//! Each mirror has a lane, and the lanes take turns. So one environment's crowd starves no other.

use std::{
    collections::{HashMap, VecDeque},
    sync::{
        Arc, LazyLock, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{sync::oneshot, time::Instant};

use super::limit::Limit;

/// For each lane and priority.
const MAX_WAITING: usize = 16_384;

/// By the flag API's host and port.
static ROOMS: LazyLock<Mutex<HashMap<String, Weak<Room>>>> = LazyLock::new(Mutex::default);

/// Each but the first gets at most half of the room.
#[derive(Clone, Copy, PartialEq)]
pub enum Priority {
    /// A client waits for the answer.
    Client,
    /// Look-ups, and traits that are sent late.
    Background,
    Usage,
}

const PRIORITIES: [Priority; 3] = [Priority::Client, Priority::Background, Priority::Usage];

/// Background work goes first at every fourth turn, or a lasting crowd would stop it altogether.
const BACKGROUND_FIRST_EVERY: usize = 4;

type Room = Mutex<Queues>;

#[derive(Default)]
struct Queues {
    limit: Limit,
    in_flight: [usize; PRIORITIES.len()],
    /// By priority. The lane that is next stands first, and none is empty.
    waiting: [VecDeque<LaneQueue>; PRIORITIES.len()],
    last_end: Option<Instant>,
    turns_given: usize,
}

struct LaneQueue {
    lane: Arc<Lane>,
    requests: VecDeque<oneshot::Sender<Turn>>,
}

pub struct Lane {
    room: Arc<Room>,
    clients_in_flight: AtomicUsize,
}

/// A place in the queue. Dropping it gives the place up.
pub type Place = oneshot::Receiver<Turn>;

/// The right to have one request in flight.
pub struct Turn {
    lane: Arc<Lane>,
    pub(super) priority: Priority,
    in_flight: usize,
}

impl Lane {
    pub fn new(host: &str) -> Arc<Self> {
        let mut rooms = ROOMS.lock();
        rooms.retain(|_, room| room.strong_count() > 0);
        let room = rooms.get(host).and_then(Weak::upgrade).unwrap_or_default();
        rooms.insert(host.into(), Arc::downgrade(&room));
        Arc::new(Self { room, clients_in_flight: AtomicUsize::new(0) })
    }

    /// `None` if the queue is full.
    pub fn queue(self: &Arc<Self>, priority: Priority) -> Option<Place> {
        self.queue_if(priority, |_, waiting| waiting < MAX_WAITING)
    }

    /// For a client that need not wait. A lane without clients always gets a place, however busy the
    /// others are. With `one_at_a_time`, only such a lane does.
    pub fn queue_if_room(self: &Arc<Self>, one_at_a_time: bool) -> Option<Place> {
        self.queue_if(Priority::Client, |queues, waiting| {
            let is_idle = waiting + self.clients_in_flight.load(Relaxed) == 0;
            is_idle || (!one_at_a_time && queues.has_room_for(Priority::Client))
        })
    }

    fn queue_if(
        self: &Arc<Self>,
        priority: Priority,
        may_queue: impl FnOnce(&Queues, usize) -> bool,
    ) -> Option<Place> {
        let mut queues = self.room.lock();
        if let Some(last_end) = queues.last_end.filter(|_| queues.total_in_flight() == 0) {
            queues.limit.observe_idle(last_end.elapsed());
        }
        let lanes = &mut queues.waiting[priority as usize];
        let own = lanes.iter().position(|queue| Arc::ptr_eq(&queue.lane, self));
        let waiting = own.map_or(0, |own| {
            let requests = &mut lanes[own].requests;
            while requests.len() > 1 && requests[0].is_closed() {
                requests.pop_front();
            }
            requests.len()
        });
        if !may_queue(&queues, waiting) {
            return None;
        }
        let ((request, place), lanes) =
            (oneshot::channel(), &mut queues.waiting[priority as usize]);
        match own {
            Some(own) => lanes[own].requests.push_back(request),
            None => {
                lanes.push_back(LaneQueue { lane: Arc::clone(self), requests: [request].into() })
            }
        }
        drop(queues);
        self.give_turns();
        Some(place)
    }

    fn give_turns(&self) {
        loop {
            // Apart from the sending: a turn that nobody takes is dropped, and that needs the lock.
            let next = self.room.lock().next_turn();
            let Some((request, turn)) = next else { return };
            request.send(turn).ok();
        }
    }
}

impl Queues {
    fn total_in_flight(&self) -> usize {
        self.in_flight.iter().sum()
    }

    fn has_room_for(&self, priority: Priority) -> bool {
        let limit = self.limit.get();
        let share = if priority == Priority::Client { limit } else { (limit / 2).max(1) };
        self.total_in_flight() < limit && self.in_flight[priority as usize] < share
    }

    fn next_turn(&mut self) -> Option<(oneshot::Sender<Turn>, Turn)> {
        let mut order = PRIORITIES;
        if (self.turns_given + 1).is_multiple_of(BACKGROUND_FIRST_EVERY) {
            order.swap(0, 1);
        }
        for priority in order {
            while self.has_room_for(priority) {
                let lanes = &mut self.waiting[priority as usize];
                let Some(mut queue) = lanes.pop_front() else { break };
                let mut requests = std::iter::from_fn(|| queue.requests.pop_front());
                let Some(request) = requests.find(|it| !it.is_closed()) else { continue };
                let lane = Arc::clone(&queue.lane);
                if !queue.requests.is_empty() {
                    lanes.push_back(queue);
                }
                self.in_flight[priority as usize] += 1;
                self.turns_given += 1;
                lane.clients_in_flight.fetch_add((priority == Priority::Client).into(), Relaxed);
                return Some((request, Turn { lane, priority, in_flight: self.total_in_flight() }));
            }
        }
        None
    }
}

impl Turn {
    /// Only for a request that the API worked on. A quick refusal says nothing of its queue.
    pub(super) fn observe(&self, took: Duration) {
        self.lane.room.lock().limit.observe(self.in_flight, took);
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut queues = self.lane.room.lock();
        queues.in_flight[self.priority as usize] -= 1;
        queues.last_end = Some(Instant::now());
        self.lane.clients_in_flight.fetch_sub((self.priority == Priority::Client).into(), Relaxed);
        drop(queues);
        self.lane.give_turns();
    }
}

#[cfg(test)]
mod tests {
    use super::{Priority::*, *};

    /// The names, in the order in which they get their turn while the room is otherwise full.
    fn order(lane: &Arc<Lane>, requests: &[(&Arc<Lane>, Priority, char)]) -> String {
        let [_held, first] = [(); 2].map(|()| lane.queue(Client).unwrap().try_recv().unwrap());
        let mut places: Vec<_> =
            requests.iter().map(|(lane, priority, name)| (lane.queue(*priority), name)).collect();
        drop(first);
        let mut next = || {
            let has_turn = |place: &mut Option<Place>| place.as_mut().unwrap().try_recv().is_ok();
            places.iter_mut().find_map(|(place, name)| has_turn(place).then_some(**name))
        };
        std::iter::from_fn(&mut next).collect()
    }

    #[test]
    fn lanes_take_turns_background_work_gets_its_share_and_usage_goes_last() {
        let [crowd, other] = [(); 2].map(|()| Lane::new("turns"));
        let requests = [
            (&other, Usage, 'u'),
            (&crowd, Background, 'b'),
            (&crowd, Client, '1'),
            (&crowd, Client, '2'),
            (&crowd, Client, '3'),
            (&other, Client, 'o'),
        ];
        assert_eq!(order(&crowd, &requests), "1bo23u");
    }

    #[test]
    fn background_work_leaves_room_for_clients_and_a_crowd_for_an_idle_lane() {
        let [crowd, other] = [(); 2].map(|()| Lane::new("shares"));
        let mut background = [(); 2].map(|()| crowd.queue(Background).unwrap());
        let turns = background.each_mut().map(|place| place.try_recv().ok());
        assert!(turns[0].is_some() && turns[1].is_none());
        let _client = crowd.queue_if_room(false).unwrap().try_recv().unwrap();
        assert!(crowd.queue_if_room(false).is_none());
        assert!(other.queue_if_room(false).is_some());
    }

    #[test]
    fn a_full_queue_refuses_until_its_requests_give_up() {
        let lane = Lane::new("full");
        let mut places: Vec<_> = std::iter::from_fn(|| lane.queue(Client)).collect();
        assert_eq!(places.len(), MAX_WAITING + 2);
        places.truncate(2);
        assert!(lane.queue(Client).is_some());
    }
}
