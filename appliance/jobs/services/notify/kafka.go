package notify

import (
	"context"
	"errors"
	"net/url"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/remote/outbox"
)

// kafka keeps a client only while it works: an idempotent producer never gives
// up a record that may have been sent, so closing it is the one way to stop waiting.
type kafka struct {
	options []kgo.Opt
	client  *kgo.Client
}

// NewKafka returns a sender that produces to a topic, with the subject as each record's key.
// The URL names a broker; "https" asks for TLS, and "?sasl=" for a mechanism other than PLAIN.
func NewKafka(server endpoint.Server, topic string) (outbox.Sender, error) {
	broker, err := url.Parse(server.URL)
	if err != nil || broker.Scheme != "http" && broker.Scheme != "https" {
		return nil, errors.New(`the URL must start with "https://" for TLS, or else with "http://"`)
	}
	options := []kgo.Opt{
		kgo.SeedBrokers(broker.Host), kgo.DefaultProduceTopic(topic), kgo.RequiredAcks(kgo.AllISRAcks()),
		kgo.ProducerLinger(0), kgo.RecordRetries(2), kgo.UnknownTopicRetries(1), kgo.MetadataMinAge(time.Second / 4),
		kgo.DisableClientMetrics(),
	}
	if broker.Scheme == "https" {
		secure, err := server.TLS()
		if err != nil {
			return nil, err
		}
		options = append(options, kgo.DialTLSConfig(secure))
	}
	switch secret := (scram.Auth{User: server.AccessKey, Pass: server.SecretKey}); broker.Query().Get("sasl") {
	case "", "plain":
		if server.AccessKey != "" {
			options = append(options, kgo.SASL(plain.Auth{User: server.AccessKey, Pass: server.SecretKey}.AsMechanism()))
		}
	case "scram-sha-256":
		options = append(options, kgo.SASL(secret.AsSha256Mechanism()))
	case "scram-sha-512":
		options = append(options, kgo.SASL(secret.AsSha512Mechanism()))
	default:
		return nil, errors.New("the URL's sasl must be plain, scram-sha-256 or scram-sha-512")
	}
	return &kafka{options: options}, kgo.ValidateOpts(options...)
}

func (k *kafka) connect(ctx context.Context) (err error) {
	if k.client != nil {
		return nil
	}
	if k.client, err = kgo.NewClient(k.options...); err != nil {
		return err
	}
	return k.client.Ping(ctx)
}

// Send tries refused records again by themselves: a broker refuses a whole batch, for its
// size or for one of its records, and the client then fails all that waits for that partition.
func (k *kafka) Send(ctx context.Context, messages []outbox.Message, failures []error) {
	k.produce(ctx, messages, failures)
	if len(messages) == 1 {
		return
	}
	var down error
	for i := range messages {
		if !outbox.Refused(failures[i]) {
			continue
		}
		failures[i] = down
		if down == nil {
			k.produce(ctx, messages[i:i+1], failures[i:i+1])
		}
		if !outbox.Refused(failures[i]) {
			down = failures[i]
		}
	}
}

func blamesRecords(err error) bool {
	cause, _ := errors.AsType[*kerr.Error](err)
	switch cause {
	case kerr.MessageTooLarge, kerr.RecordListTooLarge, kerr.InvalidRecord, kerr.CorruptMessage, kerr.PolicyViolation:
		return true
	}
	return false
}

func (k *kafka) produce(ctx context.Context, messages []outbox.Message, failures []error) {
	ctx, cancel := context.WithTimeout(ctx, endpoint.Timeout)
	defer cancel()
	if err := k.connect(ctx); err != nil {
		k.Close()
		for i := range failures {
			failures[i] = err
		}
		return
	}
	abandon := context.AfterFunc(ctx, k.client.Close)
	var producing sync.WaitGroup
	producing.Add(len(messages))
	for i, m := range messages {
		k.client.Produce(ctx, &kgo.Record{Key: []byte(m.Subject), Value: m.Body}, func(_ *kgo.Record, err error) {
			failures[i] = err
			if blamesRecords(err) {
				failures[i] = outbox.Refusal{Err: err}
			}
			producing.Done()
		})
	}
	producing.Wait()
	if !abandon() {
		k.client = nil
	} else if errors.Join(failures...) != nil {
		k.Close()
	}
}

func (k *kafka) Close() {
	if k.client != nil {
		k.client.Close()
		k.client = nil
	}
}
