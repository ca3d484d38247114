package muster

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	firstRetryPause   = 100 * time.Millisecond
	longestRetryPause = 5 * time.Second
)

// startWatching feeds the cache in the background. The function that it gives stops that, and
// returns once the cache is out of use.
func (c *Client) startWatching() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan struct{})

	go func() {
		defer close(stopped)
		c.keepWatching(ctx)
	}()

	return func() {
		cancel()
		<-stopped
	}
}

// keepWatching opens one stream after another. None resumes from a cursor: the cache is dropped
// in between, so there is nothing that the missed events could apply to.
func (c *Client) keepWatching(ctx context.Context) {
	pause := firstRetryPause
	for {
		opened := time.Now()
		err := c.watchOnce(ctx)
		if ctx.Err() != nil {
			return
		}
		c.options.OnError(err)

		if time.Since(opened) > longestRetryPause {
			pause = firstRetryPause
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}

		pause *= 2
		if pause > longestRetryPause {
			pause = longestRetryPause
		}
	}
}

// watchOnce reads one stream to its end, and says why it ended.
func (c *Client) watchOnce(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	// The cache notices silence by itself. This timer only gets us a new connection.
	maxSilence := c.cache.timing.maxSilence
	watchdog := time.AfterFunc(maxSilence, cancel)
	defer watchdog.Stop()

	err := c.readStream(ctx, func() { watchdog.Reset(maxSilence) })
	if ctx.Err() != nil {
		return unreachable(fmt.Errorf("the watch stream was silent for %v", maxSilence))
	}
	return err
}

func (c *Client) readStream(ctx context.Context, onEvent func()) error {
	response, err := c.open(ctx, "watch", nil, "text/event-stream")
	if err != nil {
		return err
	}
	defer response.Body.Close()
	defer c.cache.distrust()

	events := newEventReader(response.Body)
	for {
		event, err := events.next()
		if err != nil {
			return err
		}

		onEvent()
		if err := applyEvent(c.cache, event); err != nil {
			return err
		}
	}
}

// applyEvent tells the cache of an event. An error means that the stream must be given up.
func applyEvent(cache *cache, event event) error {
	if event.Kind == "error" {
		return unreachable(errors.New("muster ended the watch stream: " + event.Error))
	}

	seq, err := event.position()
	if err != nil {
		return err
	}

	switch {
	case event.Kind == "tick":
		cache.noteTick(seq)

	// After a source's gap, muster confirms a repo again before it allows. After any other,
	// such as a node's being cut off from its cluster, the stream itself may be missing changes.
	case event.Kind == "gap" && event.Cause != "source":
		cache.distrust()

	// This includes the kinds that later servers add.
	default:
		cache.noteChange(seq)
	}
	return nil
}
