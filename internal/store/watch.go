package store

import (
	"slices"
	"sync"
)

// Topic is a kind of change that can be watched for.
type Topic int64

// The topics besides those of single operations.
const (
	// EventsTopic tells of a new event.
	EventsTopic Topic = -1 - iota
	// OutboxTopic tells of a message that waits for a bearer.
	OutboxTopic
	// LeasesTopic tells of an operation that waits for a host, or has left one.
	LeasesTopic
	// TimersTopic tells of a record that is due before Tx.NextDue said.
	TimersTopic
	// InstancesTopic tells of an instance that has come or gone, or whose bearers have changed.
	InstancesTopic
	// JobsTopic tells of a job that is done.
	JobsTopic
	// ImportTopic tells of a step in an import of devices.
	ImportTopic
)

// OperationTopic tells of a change in an operation.
func OperationTopic(id int64) Topic { return Topic(id) }

type watchers struct {
	mu      sync.Mutex
	byTopic map[Topic][]chan struct{}
}

// Watch returns a channel that holds a value after any commit on a topic, until
// stop is called. A watcher reads the store after it has begun to watch.
func (s *Store) Watch(topic Topic) (changed <-chan struct{}, stop func()) {
	w, c := &s.watchers, make(chan struct{}, 1)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byTopic == nil {
		w.byTopic = map[Topic][]chan struct{}{}
	}
	w.byTopic[topic] = append(w.byTopic[topic], c)
	return c, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.byTopic[topic] = slices.DeleteFunc(w.byTopic[topic], func(other chan struct{}) bool { return other == c })
		if len(w.byTopic[topic]) == 0 {
			delete(w.byTopic, topic)
		}
	}
}

// Wake wakes a topic's watchers for a cause outside the store.
func (s *Store) Wake(topic Topic) { s.watchers.wake([]Topic{topic}) }

func (w *watchers) wake(topics []Topic) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, topic := range topics {
		for _, c := range w.byTopic[topic] {
			select {
			case c <- struct{}{}:
			default:
			}
		}
	}
}

// watched returns the topics from one on that have a watcher.
func (w *watchers) watched(from Topic) (topics []Topic) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for topic := range w.byTopic {
		if topic >= from {
			topics = append(topics, topic)
		}
	}
	return topics
}

func (tx *Tx) signal(topic Topic) {
	if n := len(tx.topics); n == 0 || tx.topics[n-1] != topic {
		tx.topics = append(tx.topics, topic)
	}
}
