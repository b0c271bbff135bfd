#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <future>
#include <mutex>
#include <thread>

#include "gridlens/types.hpp"

namespace gridlens {

/// Runs tasks in the order they are given, on some threads and on the caller's when it has time.
/// A task is told the number of its thread, which is 0 for the caller's.
class TaskQueue {
 public:
  using Task = std::packaged_task<void(Index)>;

  explicit TaskQueue(Index threads) {
    try {
      for (Index k = 1; k < threads; ++k) threads_.emplace_back([this, k] { serve(k); });
    } catch (const std::system_error&) {  // NOLINT(bugprone-empty-catch): fewer threads will do
    }
  }
  TaskQueue(const TaskQueue&) = delete;
  TaskQueue& operator=(const TaskQueue&) = delete;
  /// Drops the tasks that have not begun, and waits for the others.
  ~TaskQueue() {
    {
      const std::scoped_lock lock(mutex_);
      closed_ = true;
    }
    changed_.notify_all();
    for (std::thread& thread : threads_) thread.join();
  }

  void add(Task task) {
    {
      const std::scoped_lock lock(mutex_);
      waiting_.push_back(std::move(task));
    }
    changed_.notify_one();
  }

  /// Runs the oldest tasks here, until at most so many are waiting.
  void help(Index most_waiting) {
    std::unique_lock lock(mutex_);
    while (count(waiting_) > most_waiting) run_oldest(lock, 0);
  }

 private:
  void serve(Index thread) {
    std::unique_lock lock(mutex_);
    while (true) {
      changed_.wait(lock, [&] { return closed_ || !waiting_.empty(); });
      if (closed_) return;
      run_oldest(lock, thread);
    }
  }

  void run_oldest(std::unique_lock<std::mutex>& lock, Index thread) {
    Task task = std::move(waiting_.front());
    waiting_.pop_front();
    lock.unlock();
    task(thread);
    lock.lock();
  }

  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<Task> waiting_;
  bool closed_ = false;
  std::vector<std::thread> threads_;
};

}  // namespace gridlens
