//! The result of work that runs beside a shard's loop.

use tokio::sync::oneshot;

use super::disk::Disk;

pub struct Task<T>(oneshot::Receiver<T>);

impl<T: 'static> Task<T> {
    pub fn spawn(disk: &impl Disk, work: impl Future<Output = T> + 'static) -> Self {
        let (sender, receiver) = oneshot::channel();
        disk.spawn(async move { _ = sender.send(work.await) });
        Self(receiver)
    }

    /// Empties `slot` if its task has ended, and gives the result.
    pub fn take_finished(slot: &mut Option<Self>) -> Option<T> {
        let result = slot.as_mut()?.0.try_recv().ok()?;
        *slot = None;
        Some(result)
    }

    /// Waits for the task in `slot`, if there is one.
    pub async fn join(slot: Option<Self>) -> Option<T> {
        slot?.0.await.ok()
    }
}
