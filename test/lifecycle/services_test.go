package lifecycle_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
)

// histories returns each key's events in the order of their first arrival.
func histories(t *testing.T, messages []string) map[string][]string {
	t.Helper()
	all, last := map[string][]string{}, map[string]string{}
	seen := map[string]bool{}
	for _, message := range messages {
		var m struct {
			Records []struct {
				EventSource, EventName string
				S3                     struct {
					Bucket struct{ ARN string }
					Object struct{ Key, Sequencer string }
				}
			}
		}
		harness.Must(t, json.Unmarshal([]byte(message), &m))
		r := m.Records[0]
		key, err := url.QueryUnescape(r.S3.Object.Key)
		if err != nil || r.EventSource != "sgws:s3" || r.S3.Bucket.ARN != "urn:sgws:s3:::photos" {
			t.Fatalf("a strange record: %s", message)
		}
		if sequencer := r.S3.Object.Sequencer; !seen[sequencer] {
			if sequencer < last[key] {
				t.Fatalf("the events of %q are out of order", key)
			}
			seen[sequencer], last[key], all[key] = true, sequencer, append(all[key], r.EventName)
		}
	}
	return all
}

func awaitEndpoints(t *testing.T, d *harness.Daemon, what string, holds func(api.Endpoint) bool) {
	t.Helper()
	harness.Eventually(t, what, func() bool {
		all := d.Status().Endpoints
		return len(all) > 0 && !slices.ContainsFunc(all, func(e api.Endpoint) bool { return !holds(e) })
	})
}

func drained(e api.Endpoint) bool { return e.Backlog == 0 && e.LastError == "" }

func consume(t *testing.T, broker string, count int) (messages []string) {
	t.Helper()
	client, err := kgo.NewClient(kgo.SeedBrokers(broker), kgo.ConsumeTopics("changes"))
	harness.Must(t, err)
	defer client.Close()
	for len(messages) < count {
		fetches := client.PollFetches(t.Context())
		harness.Must(t, fetches.Err())
		fetches.EachRecord(func(r *kgo.Record) { messages = append(messages, string(r.Value)) })
	}
	return messages
}

func TestEveryServiceDeliversEverythingAfterAnOutageAndAKill(t *testing.T) {
	t.Parallel()
	offsite := harness.Start(t, harness.Options{})
	mirror := versioned(t, harness.NewBucket(t, offsite.Client(), "photos-mirror"))
	offsite.Stop()
	hook, sns, search := newWebhook(t), newSNS(t, "arn:aws:sns:eu-west-1:123456789012:changes"), newIndex(t)
	broker := harness.FreeAddress(t)
	d := harness.Start(t, harness.Options{Mount: true, Extra: examples(t, "services.md", "toml", append(keysOfMain("MIRRORKEY", "mirror-secret"),
		"https://s3.example.com", offsite.URL, "https://hooks.example.com", hook.URL, "kafka.example.com:9092", broker,
		"https://sns.example.com", sns.URL, "https://search.example.com", search.URL)...)[0]})
	photos := versioned(t, harness.NewBucket(t, d.Client(), "photos"))
	for i, document := range examples(t, "services.md", "xml") {
		configure(t, d, "/photos?"+[]string{"replication", "notification", "x-ntap-sg-metadata-notification"}[i], document)
	}

	const odd, plain = `a "b"+<é>.jpg`, 20
	large := harness.Noise(1, 65<<20)
	_, err := photos.Client.PutObject(t.Context(), &s3.PutObjectInput{
		Bucket: &photos.Name, Key: new(odd), Body: strings.NewReader("odd"), ContentType: new("image/jpeg"),
		Metadata: map[string]string{"unmappable": "yes"}, Tagging: new("place=old%20town"),
	})
	harness.Must(t, err)
	for i := range plain {
		harness.Must(t, photos.Put(fmt.Sprint(i, ".jpg"), []byte("first")))
	}
	harness.Must(t, photos.Put("0.jpg", []byte("second")))
	harness.Must(t, photos.Delete("1.jpg"))
	harness.Must(t, os.WriteFile(filepath.Join(d.Mount, "photos", "saved.jpg"), []byte("saved"), 0o600))
	harness.Must(t, photos.Put("large.raw", large))
	const created = plain + 4

	awaitEndpoints(t, d, "every endpoint shows its outage", func(e api.Endpoint) bool { return e.Backlog >= created-1 && e.LastError != "" })
	if state := head(t, photos, "0.jpg").ReplicationStatus; state != types.ReplicationStatusPending {
		t.Errorf("during the outage the object is %s", state)
	}
	d.Kill()
	d.Start()
	offsite.Start()
	_, port, _ := net.SplitHostPort(broker)
	number, _ := strconv.Atoi(port)
	cluster, err := kfake.NewCluster(kfake.Ports(number), kfake.SeedTopics(3, "changes"))
	harness.Must(t, err)
	defer cluster.Close()
	for _, s := range []*standIn{&hook.standIn, &sns.standIn, &search.standIn} {
		s.locked(func() { s.up = true })
	}

	awaitEndpoints(t, d, "only the refused document waits", func(e api.Endpoint) bool {
		if strings.Contains(e.URN, ":es:") {
			return e.Backlog == 1 && strings.Contains(e.LastError, "mapper_parsing_exception")
		}
		return drained(e)
	})
	search.locked(func() { search.fussy = false })
	awaitEndpoints(t, d, "all is delivered", drained)

	put := "ObjectCreated:Put"
	var announced map[string][]string
	hook.locked(func() { announced = histories(t, hook.messages) })
	if len(announced) != plain+2 || !slices.Equal(announced["1.jpg"], []string{put, "ObjectRemoved:DeleteMarkerCreated"}) || announced[odd] == nil {
		t.Errorf("the webhook heard %v", announced)
	}
	sns.locked(func() { announced = histories(t, sns.messages) })
	for name, heard := range map[string]map[string][]string{"SNS": announced, "Kafka": histories(t, consume(t, broker, created))} {
		if len(heard) != plain+3 || !slices.Equal(heard["0.jpg"], []string{put, put}) || !slices.Equal(heard["saved.jpg"], []string{put}) {
			t.Errorf("%s heard %v", name, heard)
		}
	}

	for key, want := range map[string][]byte{"0.jpg": []byte("second"), "saved.jpg": []byte("saved"), "large.raw": large} {
		if got, err := mirror.Get(key); !bytes.Equal(got, want) {
			t.Errorf("the mirror has %d bytes of %s: %v", len(got), key, err)
		}
	}
	if copied := head(t, mirror, odd); !slices.Equal(keys(t, mirror), keys(t, photos)) || *copied.ContentType != "image/jpeg" ||
		copied.Metadata["unmappable"] != "yes" || *copied.TagCount != 1 || copied.ReplicationStatus != types.ReplicationStatusReplica {
		t.Errorf("the mirror has %q, and of one %+v", keys(t, mirror), copied)
	}
	if state := head(t, photos, "0.jpg").ReplicationStatus; state != types.ReplicationStatusCompleted {
		t.Errorf("afterwards the object is %s", state)
	}

	found := search.find(odd)
	if len(found) != 1 || found[0].Size != 3 || found[0].Tags["place"] != "old town" || found[0].AccountID != harness.MainAccount().ID || len(search.find("0.jpg")) != 2 {
		t.Fatalf("the index has %+v", found)
	}
	configure(t, d, "/photos/2.jpg?tagging", "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>")
	_, err = photos.Client.DeleteObject(t.Context(), &s3.DeleteObjectInput{Bucket: &photos.Name, Key: new(odd), VersionId: &found[0].VersionID})
	harness.Must(t, err)
	harness.Eventually(t, "the index follows tags and deletes", func() bool { return search.find(odd) == nil && search.find("2.jpg")[0].Tags["k"] == "v" })
}

func replicationTo(urn string) string {
	return "<ReplicationConfiguration><Rule><Status>Enabled</Status><Prefix/><Destination><Bucket>" + urn + "</Bucket></Destination></Rule></ReplicationConfiguration>"
}

func TestBucketsThatMirrorEachOtherComeToRest(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{})
	for _, name := range []string{"left", "right", "flat"} {
		d.Options.Extra += fmt.Sprintf("[[tenant.endpoint]]\nurn = \"urn:self:s3:::%s\"\nurl = %q\naccess_key = %q\nsecret_key = %q\n",
			name, d.URL, harness.MainAccount().AccessKey, harness.MainAccount().SecretKey)
	}
	d.WriteConfig()
	d.Run("init")
	d.Start()
	left, right := versioned(t, harness.NewBucket(t, d.Client(), "left")), versioned(t, harness.NewBucket(t, d.Client(), "right"))
	source, flat := versioned(t, harness.NewBucket(t, d.Client(), "source")), harness.NewBucket(t, d.Client(), "flat")
	for from, to := range map[string]string{"left": "right", "right": "left", "source": "flat"} {
		configure(t, d, "/"+from+"?replication", replicationTo("urn:self:s3:::"+to))
	}
	for _, b := range []harness.Bucket{left, source} {
		harness.Must(t, b.Put("key", []byte("bytes")))
		harness.Must(t, b.Delete("key"))
	}
	awaitEndpoints(t, d, "the mirrors rest", drained)
	for _, b := range []harness.Bucket{left, right} {
		if all := versions(t, b); len(all.Versions) != 1 || len(all.DeleteMarkers) != 1 {
			t.Errorf("%s has %d versions and %d markers", b.Name, len(all.Versions), len(all.DeleteMarkers))
		}
	}
	if _, err := flat.Get("key"); err != nil {
		t.Errorf("a delete reached a mirror without versions: %v", err)
	}

	const topic = "<NotificationConfiguration><TopicConfiguration><Topic>%s</Topic><Event>s3:ObjectCreated:*</Event></TopicConfiguration></NotificationConfiguration>"
	for _, refused := range []struct{ target, document, cause string }{
		{"replication", replicationTo("urn:self:s3:::unknown"), "urn:self:s3:::unknown"},
		{"notification", fmt.Sprintf(topic, "urn:self:s3:::left"), "is not one of"},
		{"notification", "<NotificationConfiguration><QueueConfiguration/></NotificationConfiguration>", "QueueConfiguration"},
		{"x-ntap-sg-metadata-notification", "<MetadataNotificationConfiguration/>", "rules"},
	} {
		if status, answer := send(t, d, http.MethodPut, "/flat?"+refused.target, refused.document); status != http.StatusBadRequest || !strings.Contains(answer, refused.cause) {
			t.Errorf("%s: %d %s", refused.document, status, answer)
		}
	}
}
