package outbox_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/outbox"
	"github.com/basaltstore/basalt/appliance/store"
	"github.com/basaltstore/basalt/appliance/store/storetest"
)

// recorder takes the messages that judge lets through.
type recorder struct {
	sync.Mutex
	judge func(outbox.Message) error
	taken map[string][]string
}

func (r *recorder) Send(_ context.Context, messages []outbox.Message, failures []error) {
	outbox.Each(messages, failures, func(m outbox.Message) error {
		r.Lock()
		defer r.Unlock()
		err := r.judge(m)
		if err == nil {
			r.taken[m.Subject] = append(r.taken[m.Subject], string(m.Body))
		}
		return err
	})
}

func (*recorder) Close() {}

func awaitBacklog(t *testing.T, o *outbox.Outbox, q outbox.Queue, backlog int64, failing bool) {
	t.Helper()
	var all []outbox.Status
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		all, _ = o.Status()
		if slices.ContainsFunc(all, func(s outbox.Status) bool {
			return s.Queue == q && s.Backlog == backlog && s.LastError != "" == failing
		}) {
			return
		}
	}
	t.Fatalf("the queues stay at %+v", all)
}

func TestARefusedMessageHoldsUpOnlyItsOwnSubject(t *testing.T) {
	s := storetest.New(t)
	o := outbox.New(s, func() bool { return false }, slog.New(slog.DiscardHandler))
	q, unserved := outbox.Queue{Tenant: "1", URN: "urn"}, outbox.Queue{Tenant: "1", URN: "urn2"}
	for round := range 3 {
		err := s.Update(func(tx *store.Tx) error {
			for subject := range 200 {
				o.Add(tx, q, outbox.Message{Subject: fmt.Sprint(subject), Body: fmt.Append(nil, round)})
			}
			o.Add(tx, unserved, outbox.Message{Subject: "kept"})
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	calls, fussy := 0, true
	r := &recorder{taken: map[string][]string{}, judge: func(m outbox.Message) error {
		switch calls++; {
		case calls == 150:
			return errors.New("down")
		case fussy && m.Subject == "7" && string(m.Body) == "1":
			return outbox.Refusal{Err: errors.New("not this one")}
		}
		return nil
	}}
	o.Serve(q, r)
	defer o.Serve(q, nil)
	awaitBacklog(t, o, q, 2, true)
	r.Lock()
	fussy = false
	r.Unlock()
	awaitBacklog(t, o, q, 0, false)
	awaitBacklog(t, o, unserved, 3, true)

	r.Lock()
	defer r.Unlock()
	for subject := range 200 {
		if got := r.taken[fmt.Sprint(subject)]; !slices.Equal(got, []string{"0", "1", "2"}) {
			t.Errorf("subject %d got %q", subject, got)
		}
	}
}

func TestOnlyAFullPoolDropsWhatIsOffered(t *testing.T) {
	s, full := storetest.New(t), false
	o := outbox.New(s, func() bool { return full }, slog.New(slog.DiscardHandler))
	behind, other := outbox.Queue{Tenant: "1", URN: "behind"}, outbox.Queue{Tenant: "1", URN: "other"}
	offer := func(q outbox.Queue, count int) {
		err := s.Update(func(tx *store.Tx) (err error) {
			for range count {
				err = errors.Join(err, o.Offer(tx, q, outbox.Message{Subject: "gone"}))
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	offer(behind, outbox.MaxBacklogWhenFull+1)
	full = true
	offer(behind, 1)
	offer(other, 1)
	awaitBacklog(t, o, behind, outbox.MaxBacklogWhenFull+1, true)
	awaitBacklog(t, o, other, 1, true)
}
