// Package services is the platform services: it turns each change to a bucket
// into the messages that the bucket's rules ask for, and has the outbox deliver
// them to the tenant's endpoints.
package services

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/jobs/services/mirror"
	"github.com/basaltstore/basalt/appliance/jobs/services/notify"
	"github.com/basaltstore/basalt/appliance/jobs/services/search"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/remote/outbox"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Endpoints are the servers that the admin has allowed each tenant.
type Endpoints map[outbox.Queue]endpoint.Server

// Services is safe for concurrent use.
type Services struct {
	outbox  *outbox.Outbox
	objects *objects.Service

	changing  sync.Mutex
	endpoints atomic.Pointer[Endpoints]
}

// New starts queueing messages for the catalog's changes. None is delivered before SetEndpoints.
// full reports whether the pool takes only deletes.
func New(c *catalog.Catalog, source *objects.Service, full func() bool, log *slog.Logger) *Services {
	s := &Services{outbox: outbox.New(c.Store, full, log), objects: source}
	s.endpoints.Store(new(Endpoints))
	c.Observe(s.observe)
	return s
}

// CheckEndpoint returns why an endpoint can't be used. It contacts nothing.
func CheckEndpoint(urn endpoint.URN, server endpoint.Server) error {
	_, err := newSender(urn, server, nil)
	return err
}

func newSender(urn endpoint.URN, server endpoint.Server, source *objects.Service) (outbox.Sender, error) {
	server.Region = cmp.Or(server.Region, urn.Region())
	switch urn.Service() {
	case endpoint.S3:
		return mirror.NewSender(server, urn, source)
	case endpoint.SNS:
		return notify.NewSNS(server, urn)
	case endpoint.Kafka:
		return notify.NewKafka(server, urn.Resource())
	case endpoint.Webhook:
		return notify.NewWebhook(server)
	case endpoint.Search:
		return search.NewSender(server, urn)
	}
	return nil, fmt.Errorf("%q is not a service", urn.Service())
}

// SetEndpoints replaces the endpoints, or fails and changes nothing. The
// messages for one that has gone are kept until it returns.
func (s *Services) SetEndpoints(endpoints Endpoints) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	old := *s.endpoints.Load()
	senders := map[outbox.Queue]outbox.Sender{}
	for q, server := range endpoints {
		if old[q] == server {
			continue
		}
		var err error
		if senders[q], err = newSender(endpoint.URN(q.URN), server, s.objects); err != nil {
			return fmt.Errorf("endpoint %s: %w", q.URN, err)
		}
	}
	for q := range old {
		if _, kept := endpoints[q]; !kept {
			senders[q] = nil
		}
	}
	for q, sender := range senders {
		s.outbox.Serve(q, sender)
	}
	s.endpoints.Store(&endpoints)
	return nil
}

// Close stops delivering.
func (s *Services) Close() error { return s.SetEndpoints(nil) }

// Status describes each endpoint's queue.
func (s *Services) Status() ([]outbox.Status, error) { return s.outbox.Status() }

// Known returns the function with which a tenant's documents check their URNs.
func (s *Services) Known(tenant record.TenantID) func(endpoint.URN, ...endpoint.Service) error {
	endpoints := *s.endpoints.Load()
	return func(urn endpoint.URN, fitting ...endpoint.Service) error {
		if _, known := endpoints[outbox.Queue{Tenant: tenant, URN: string(urn)}]; !known {
			return fault.Newf(fault.InvalidArgument, "the tenant has no endpoint with the URN %.300s", urn)
		}
		if !slices.Contains(fitting, urn.Service()) {
			return fault.Newf(fault.InvalidArgument, "the endpoint %s is not one of %s", urn, fitting)
		}
		return nil
	}
}

// rules returns one of a bucket's documents, which is empty if the bucket has none.
func rules[T any](b *catalog.Bucket, kind record.Setting) (T, error) {
	return catalog.Parsed(b, kind, func(document []byte) (parsed T, err error) {
		err = xml.Unmarshal(document, &parsed)
		return parsed, err
	})
}

// queue stores an event's message, if it has one.
func (s *Services) queue(tx *store.Tx, e *catalog.Event, urn endpoint.URN, body []byte) error {
	if body == nil {
		return nil
	}
	q, m := outbox.Queue{Tenant: e.Bucket.Tenant, URN: string(urn)}, outbox.Message{Subject: e.Bucket.Name + "/" + e.Key, Body: body}
	if e.Cause == catalog.CauseDelete || e.Cause == catalog.CauseDeleteMarker {
		return s.outbox.Offer(tx, q, m)
	}
	s.outbox.Add(tx, q, m)
	return nil
}

func (s *Services) observe(tx *store.Tx, e catalog.Event) error {
	return cmp.Or(s.queueCopy(tx, &e), s.queueNotifications(tx, &e), s.queueDocument(tx, &e))
}

func (s *Services) queueCopy(tx *store.Tx, e *catalog.Event) error {
	mirrors, err := rules[mirror.Configuration](e.Bucket, record.SettingReplication)
	rule := mirrors.Match(e.Key, e.Version.Tags)
	if err != nil || rule == nil || e.Actor.Origin().Replica {
		return err
	}
	return s.queue(tx, e, rule.Destination.Bucket, rule.Message(e))
}

func (s *Services) queueNotifications(tx *store.Tx, e *catalog.Event) error {
	notifications, err := rules[notify.Configuration](e.Bucket, record.SettingNotification)
	for i := 0; i < len(notifications.Topics) && err == nil; i++ {
		if topic := &notifications.Topics[i]; topic.Wants(e) {
			var body []byte
			if body, err = topic.Message(e, tx.NewID()); err == nil {
				err = s.queue(tx, e, topic.Topic, body)
			}
		}
	}
	return err
}

func (s *Services) queueDocument(tx *store.Tx, e *catalog.Event) error {
	indexes, err := rules[search.Configuration](e.Bucket, record.SettingMetadataNotification)
	rule := indexes.Match(e.Key)
	if err != nil || rule == nil {
		return err
	}
	body, err := search.Message(e)
	if err != nil {
		return err
	}
	return s.queue(tx, e, rule.Destination, body)
}
