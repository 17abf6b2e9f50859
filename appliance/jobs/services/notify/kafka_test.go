package notify_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"

	"github.com/basaltstore/basalt/appliance/jobs/services/notify"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/remote/outbox"
)

// produce sends records of the sizes given to a broker that has the topic "changes" and takes batches of 2 KiB.
func produce(t *testing.T, topic string, sizes ...int) []error {
	t.Helper()
	cluster, err := kfake.NewCluster(kfake.NumBrokers(1), kfake.SeedTopics(1, "changes"),
		kfake.BrokerConfigs(map[string]string{"message.max.bytes": "2048"}))
	if err != nil {
		t.Fatal(err)
	}
	defer cluster.Close()
	sender, err := notify.NewKafka(endpoint.Server{URL: "http://" + cluster.ListenAddrs()[0]}, topic)
	if err != nil {
		t.Fatal(err)
	}
	defer sender.Close()
	messages, failures := make([]outbox.Message, len(sizes)), make([]error, len(sizes))
	for i, size := range sizes {
		messages[i] = outbox.Message{Subject: fmt.Sprint(i), Body: make([]byte, size)}
		_, _ = rand.Read(messages[i].Body) // it never fails
	}
	sender.Send(t.Context(), messages, failures)
	return failures
}

func TestKafkaRefusesOnlyTheRecordThatIsTooLargeByItself(t *testing.T) {
	for i, failure := range produce(t, "changes", 900, 900, 3000, 900, 900, 900) {
		if i == 2 && !outbox.Refused(failure) || i != 2 && failure != nil {
			t.Errorf("record %d: %v", i, failure)
		}
	}
}

func TestAnUnknownTopicIsAnOutage(t *testing.T) {
	for _, failure := range produce(t, "absent", 10, 10) {
		if !errors.Is(failure, kerr.UnknownTopicOrPartition) || outbox.Refused(failure) {
			t.Errorf("got %v", failure)
		}
	}
}
