package outbox_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/remote/outbox"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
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
	for deadline := time.Now().Add(3 * time.Minute); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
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

func add(t *testing.T, s *store.Store, o *outbox.Outbox, q outbox.Queue, messages ...outbox.Message) {
	t.Helper()
	for some := range slices.Chunk(messages, 5000) {
		err := s.Update(func(tx *store.Tx) error {
			for _, m := range some {
				o.Add(tx, q, m)
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}

func TestNoKindOrNumberOfFailuresHoldsUpOtherSubjects(t *testing.T) {
	cause := errors.New("not this one")
	for name, c := range map[string]struct {
		failure error
		count   int
	}{"refused": {outbox.Refusal{Err: cause}, 51_000}, "ambiguous": {outbox.Ambiguous{Err: cause}, 200}, "like an outage": {cause, 10}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, q := storetest.New(t), outbox.Queue{Tenant: "1", URN: "urn"}
			o := outbox.New(s, func() bool { return false }, slog.New(slog.DiscardHandler))
			var messages []outbox.Message
			for i := range c.count {
				messages = append(messages, outbox.Message{Subject: fmt.Sprint(i), Body: []byte("bad")})
			}
			last := messages[c.count-1].Subject
			add(t, s, o, q, append(messages, outbox.Message{Subject: last, Body: []byte("next")}, outbox.Message{Subject: "other"})...)
			r := &recorder{taken: map[string][]string{}, judge: func(m outbox.Message) error {
				if string(m.Body) == "bad" {
					return c.failure
				}
				return nil
			}}
			o.Serve(q, r)
			defer o.Serve(q, nil)
			awaitBacklog(t, o, q, int64(c.count+1), true)
			r.Lock()
			if len(r.taken) != 1 || r.taken["other"] == nil {
				t.Errorf("the endpoint took %q", r.taken)
			}
			r.judge = func(outbox.Message) error { return nil }
			r.Unlock()
			awaitBacklog(t, o, q, 0, false)
			r.Lock()
			if len(r.taken) != c.count+1 || !slices.Equal(r.taken[last], []string{"bad", "next"}) {
				t.Errorf("it took %d subjects, and %q of the last", len(r.taken), r.taken[last])
			}
			r.Unlock()
		})
	}
}

type overwriter struct{ *recorder }

func (overwriter) Target(m outbox.Message) string { return m.Subject }

// A plain sender must get every message in order. An Overwriter may miss some, but never the last.
func TestRandomFailuresKeepEachSubjectsOrder(t *testing.T) {
	const subjects, rounds = 150, 6
	for _, overwrites := range []bool{false, true} {
		t.Run(fmt.Sprint("overwrites=", overwrites), func(t *testing.T) {
			t.Parallel()
			s, q, random := storetest.New(t), outbox.Queue{Tenant: "1", URN: "urn"}, rand.New(rand.NewPCG(1, 2))
			o := outbox.New(s, func() bool { return false }, slog.New(slog.DiscardHandler))
			calls := 0
			r := &recorder{taken: map[string][]string{}, judge: func(outbox.Message) error {
				if calls++; calls > subjects*rounds || random.IntN(4) > 0 {
					return nil
				} else if random.IntN(30) == 0 {
					return errors.New("down")
				}
				return outbox.Refusal{Err: errors.New("not now")}
			}}
			var sender outbox.Sender = r
			if overwrites {
				sender = overwriter{r}
			}
			o.Serve(q, sender)
			defer o.Serve(q, nil)
			for round := range rounds {
				for subject := range subjects {
					add(t, s, o, q, outbox.Message{Subject: fmt.Sprint(subject), Body: fmt.Append(nil, round)})
				}
			}
			awaitBacklog(t, o, q, 0, false)
			r.Lock()
			defer r.Unlock()
			for subject := range subjects {
				if got := r.taken[fmt.Sprint(subject)]; !slices.IsSorted(got) || !slices.Contains(got, fmt.Sprint(rounds-1)) || !overwrites && len(got) != rounds {
					t.Errorf("subject %d got %q", subject, got)
				}
			}
		})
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
