package outbox_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/remote/outbox"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
)

// poster sends a batch's messages in turn, and says when it has been through one.
type poster struct {
	*endpoint.Client
	through chan struct{}
}

func (p poster) Send(ctx context.Context, _ []outbox.Message, failures []error) {
	for i := range failures {
		request, _ := http.NewRequestWithContext(ctx, http.MethodPost, p.URL, nil)
		response, err := p.Do(request)
		if failures[i] = err; err == nil {
			_ = response.Body.Close()
		}
	}
	p.through <- struct{}{}
}

func TestAHeadThatIsDeposedWithinABatchSendsNoMoreOfIt(t *testing.T) {
	var received atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { received.Add(1) }))
	defer server.Close()
	s := storetest.OpenLeased(t, storetest.NewJournal(), func() error {
		if received.Load() >= 3 {
			return errors.New("deposed")
		}
		return nil
	})
	o, q := outbox.New(s, func() bool { return false }, slog.New(slog.DiscardHandler)), outbox.Queue{Tenant: "1", URN: "urn"}
	for i := range 10 {
		add(t, s, o, q, outbox.Message{Subject: fmt.Sprint(i)})
	}
	client, err := endpoint.NewClient(endpoint.Server{URL: server.URL})
	if err != nil {
		t.Fatal(err)
	}
	p := poster{client, make(chan struct{}, 1)}
	o.Serve(q, p)
	defer o.Serve(q, nil)
	<-p.through
	awaitBacklog(t, o, q, 7, true)
	if received.Load() != 3 {
		t.Errorf("%d messages were sent", received.Load())
	}
}
