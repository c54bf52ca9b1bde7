//! The driver for hosts that do not allow io_uring: sockets on epoll, and files on threads.

mod disk;
mod sockets;

use std::io;
use std::ops::ControlFlow;

use super::acceptor::Acceptor;
use super::control::Assignment;
use super::host;
use super::runner::Runner;
use disk::DiskTasks;
use sockets::EpollSockets;

/// Returns when the shard has stopped. An error can only come before `on_ready` is called.
pub fn run(assignment: Assignment, on_ready: impl FnOnce()) -> io::Result<()> {
    let Assignment { setup, cpu, listeners, directory } = assignment;
    let doorbells = setup.control.doorbells.clone();
    // The disk's threads are started first, so that they are not pinned to the shard's core.
    let tasks =
        directory.as_ref().map(|it| DiskTasks::start(it.path(), doorbells.clone(), setup.shard));
    let mut tasks = tasks.transpose()?;
    host::pin_thread(cpu)?;
    let acceptor = Acceptor::new(listeners, setup.control.clone());
    let sockets = EpollSockets::new(acceptor, doorbells, setup.shard)?;
    let mut runner = Runner::new(setup, sockets);
    if let Some((tasks, directory)) = tasks.as_ref().zip(directory) {
        runner.open_journal(tasks.disk(), directory);
    }
    on_ready();
    while let ControlFlow::Continue(span) = runner.round() {
        let mut run_tasks = || tasks.as_mut().is_some_and(DiskTasks::run);
        let has_task_ended = run_tasks();
        if let Some(span) = span.filter(|_| !has_task_ended) {
            runner.sockets.wait(span);
            run_tasks();
        }
        runner.wake_up();
    }
    if let Some(tasks) = tasks {
        tasks.finish(runner.close_journal());
    }
    Ok(())
}
