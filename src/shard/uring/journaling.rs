//! Moves a shard's file operations along without ever sleeping in glommio, where a socket was
//! measured to need 16 ms to wake the shard.

use std::future::poll_fn;
use std::os::fd::RawFd;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Wake};
use std::time::{Duration, Instant};

use glommio::io::PollableFd;
use glommio::timer::Timer;

use crate::broker::JournalSource;
use crate::store::journal::Writer;
use crate::time::Moment;

/// The pause between two looks at an operation. It grows, so that a slow disk costs little CPU.
const SHORTEST_PAUSE: Duration = Duration::from_micros(40);
const LONGEST_PAUSE: Duration = Duration::from_millis(1);

pub struct Journaling {
    writer: Writer,
    always_writable: PollableFd<RawFd>,
    progress: Arc<Progress>,
    pause: Duration,
    last_look: Instant,
}

#[derive(Default)]
struct Progress(AtomicBool);

impl Wake for Progress {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

impl Journaling {
    pub fn new(writer: Writer, always_writable: PollableFd<RawFd>) -> Self {
        let progress = Arc::default();
        let last_look = Instant::now();
        Self { writer, always_writable, progress, pause: SHORTEST_PAUSE, last_look }
    }

    /// How long the shard may sleep, while an operation is under way.
    pub fn pause(&self) -> Option<Duration> {
        self.writer.is_busy().then_some(self.pause)
    }

    pub fn next_deadline(&self) -> Moment {
        self.writer.next_deadline()
    }

    pub async fn close(self) {
        with_alarms(self.writer.close()).await;
    }

    pub async fn poll(&mut self, source: &mut JournalSource<'_>, now: Moment) {
        if self.writer.is_busy() && self.last_look.elapsed() >= self.pause {
            self.pause = (self.pause + self.pause / 4).min(LONGEST_PAUSE);
            self.run_reactor().await;
        }
        let was_writing = self.writer.is_writing();
        let has_progressed = self.progress.0.swap(false, Relaxed);
        self.writer.poll(&mut Context::from_waker(&self.progress.clone().into()), source, now);
        if self.writer.is_busy() && (has_progressed || self.writer.is_writing() != was_writing) {
            self.pause = SHORTEST_PAUSE;
            self.run_reactor().await;
        }
    }

    /// It submits and reaps only while every task waits, so a yield would not do.
    async fn run_reactor(&mut self) {
        _ = with_alarms(self.always_writable.writable()).await;
        self.last_look = Instant::now();
    }
}

/// glommio goes to sleep with a task ready to run if a preemption falls just after the task was
/// woken. A timer ends such a sleep, and the second is for when the first was what woke the task.
async fn with_alarms<T>(work: impl Future<Output = T>) -> T {
    let mut alarms = [LONGEST_PAUSE, Duration::from_secs(1)].map(|span| (Timer::new(span), span));
    let mut work = pin!(work);
    poll_fn(|cx| {
        for (timer, span) in &mut alarms {
            while Pin::new(&mut *timer).poll(cx).is_ready() {
                timer.reset(*span);
            }
        }
        work.as_mut().poll(cx)
    })
    .await
}
