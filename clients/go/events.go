package muster

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

// maxEventBytes leaves room for muster's largest event, which describes about 4 MiB of records.
const maxEventBytes = 16 << 20

// event has the fields of a watch event that the cache needs.
type event struct {
	Kind   string `json:"kind"`
	Cursor string `json:"cursor"`
	Cause  string `json:"cause"`
	Error  string `json:"error"`
}

// position gives the seq that the stream has reached. It is read from the cursor, which is
// "<seq>" or "<seq>-<time>", because a tick has no seq field.
func (e event) position() (uint64, error) {
	digits, _, _ := strings.Cut(e.Cursor, "-")
	seq, err := strconv.ParseUint(digits, 10, 64)
	if err != nil {
		return 0, badResponse("a watch event has the unreadable cursor %.80q", e.Cursor)
	}
	return seq, nil
}

// eventReader reads server-sent events.
type eventReader struct {
	lines *bufio.Scanner
}

func newEventReader(stream io.Reader) eventReader {
	lines := bufio.NewScanner(stream)
	lines.Buffer(nil, maxEventBytes)
	return eventReader{lines: lines}
}

// next waits for a whole event. It passes over comments, with which a proxy might keep a dead
// stream looking alive.
func (r eventReader) next() (event, error) {
	var data []byte
	for r.lines.Scan() {
		line := r.lines.Bytes()
		if len(line) == 0 && len(data) > 0 {
			return parseEvent(data)
		}

		if field, value, _ := bytes.Cut(line, []byte(":")); string(field) == "data" {
			data = append(append(data, value...), '\n')
		}
		if len(data) > maxEventBytes {
			return event{}, eventTooLarge()
		}
	}

	err := r.lines.Err()
	if errors.Is(err, bufio.ErrTooLong) {
		return event{}, eventTooLarge()
	}
	if err == nil {
		err = io.EOF
	}
	return event{}, unreachable(fmt.Errorf("the watch stream ended: %w", err))
}

func parseEvent(data []byte) (event, error) {
	var parsed event
	if err := json.Unmarshal(data, &parsed); err != nil {
		return event{}, badResponse("a watch event cannot be read: %w", err)
	}
	return parsed, nil
}

func eventTooLarge() error {
	return badResponse("a watch event is over %d bytes", maxEventBytes)
}
