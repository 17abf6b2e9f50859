package grid

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

// webhook refuses messages until it is opened.
type webhook struct {
	url      string
	open     atomic.Bool
	messages sync.Map
}

func newWebhook(t *testing.T, network *gridtest.Network) *webhook {
	hook := new(webhook)
	listener, err := net.Listen("tcp", network.Hub()+":0")
	harness.Must(t, err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if body, err := io.ReadAll(r.Body); err == nil && hook.open.Load() {
			hook.messages.Store(string(body), true)
		} else {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})}}
	server.Start()
	t.Cleanup(server.Close)
	hook.url = server.URL
	return hook
}

func (h *webhook) heardOf(key string) bool {
	for message := range h.messages.Range {
		if strings.Contains(message.(string), `"`+key+`"`) {
			return true
		}
	}
	return false
}

func TestTheNextHeadGoesOnWithEventsTheMirrorAndLifecycle(t *testing.T) {
	t.Parallel()
	network, account := gridtest.NewNetwork(t), harness.MainAccount()
	hook, offsite := newWebhook(t, network), harness.New(t, harness.Options{})
	offsite.URL = "http://" + network.Hub() + ":9000"
	offsite.WriteConfig()
	offsite.Run("init")
	offsite.Start()
	mirror := harness.NewBucket(t, offsite.Client(), "mirror")
	offsite.Stop()

	const hookURN, mirrorURN = "urn:site:webhook:::changes", "urn:offsite:s3:::mirror"
	options := hasty(3)
	options.Network = network
	options.Node.Extra = fmt.Sprintf("[[tenant.endpoint]]\nurn = %q\nurl = %q\n[[tenant.endpoint]]\nurn = %q\nurl = %q\naccess_key = %q\nsecret_key = %q\n",
		hookURN, hook.url, mirrorURN, offsite.URL, account.AccessKey, account.SecretKey)
	options.Node.Extra += "[ilm]\nday = \"200ms\"\n"
	g := gridtest.Start(t, options)
	head := g.Head()
	expires := lifecycle(t, g, g.Others(head)[0])
	b := newBucket(t, g.Others(head)[0], "photos")
	_, err := b.Client.PutBucketNotificationConfiguration(t.Context(), &s3.PutBucketNotificationConfigurationInput{
		Bucket: &b.Name, NotificationConfiguration: &types.NotificationConfiguration{
			TopicConfigurations: []types.TopicConfiguration{{TopicArn: new(hookURN), Events: []types.Event{"s3:ObjectCreated:*"}}},
		},
	})
	harness.Must(t, err)
	_, err = b.Client.PutBucketReplication(t.Context(), &s3.PutBucketReplicationInput{
		Bucket: &b.Name, ReplicationConfiguration: &types.ReplicationConfiguration{Role: new(""), Rules: []types.ReplicationRule{{
			Status: types.ReplicationRuleStatusEnabled, Filter: &types.ReplicationRuleFilter{Prefix: new("")}, Destination: &types.Destination{Bucket: new(mirrorURN)},
		}}},
	})
	harness.Must(t, err)

	body := harness.Noise(1, 1<<20)
	harness.Must(t, b.Put("before", body))
	head.Kill()
	hook.open.Store(true)
	offsite.Start()
	harness.Must(t, b.Put("after", body))
	for _, key := range []string{"before", "after"} {
		harness.Eventually(t, "the event and the copy of "+key, func() bool {
			copied, _ := mirror.Get(key)
			return hook.heardOf(key) && bytes.Equal(copied, body)
		})
	}
	expires(t, g.Others(head)[1])
}

func TestAnAppliedConfigurationOutlivesTheHeadAndOldFiles(t *testing.T) {
	t.Parallel()
	key := func(name string) string {
		return fmt.Sprintf("[[tenant.key]]\naccess_key = %q\nsecret_key = \"a-secret\"\n", name)
	}
	g := gridtest.Start(t, gridtest.Options{Node: harness.Options{Grid: gridtest.Steady, Extra: key("REVOKED")}})
	first, editor := g.Nodes[0], g.Nodes[1]
	harness.Must(t, newBucket(t, first, "data").Put("key", []byte("text")))
	expectKeys := func(n *gridtest.Node, valid, invalid string) {
		t.Helper()
		expectObject(t, harness.Bucket{Client: n.ClientFor(valid, "a-secret", gridtest.Patient), Name: "data"}, "key", []byte("text"))
		_, err := harness.Bucket{Client: n.ClientFor(invalid, "a-secret", gridtest.Patient), Name: "data"}.Get("key")
		expectCode(t, err, "InvalidAccessKeyId")
	}
	apply := func(extra string) harness.Result {
		editor.Options.NoTenants, editor.Options.Extra = false, extra
		editor.WriteConfig()
		return editor.Try("config", "apply")
	}

	editor.Try("config", "apply").Expect(t, 2, "no [[tenant]]")
	apply(key("ADDED")+"secret = 1\n").Expect(t, 2, "secret")
	apply(key("ADDED")+"[ilm]\nday = \"100ms\"\n[[ilm.rule]]\nname = \"purge\"\n[[ilm.rule.placement]]\n[[ilm.rule.placement]]\nafter_days = 1\ndelete = true\n").
		Expect(t, 2, "would delete", "--confirm-deletion")
	expectKeys(editor, "REVOKED", "ADDED")
	apply(key("ADDED")).Expect(t, 0, "tenant")
	for _, n := range g.Nodes {
		expectKeys(n, "ADDED", "REVOKED")
	}

	// The first node's file still has the revoked key. Neither its reload nor its next term brings that back.
	first.Run("reload")
	expectKeys(first, "ADDED", "REVOKED")
	harness.Eventually(t, "the status to name the file that differs", func() bool {
		return slices.ContainsFunc(editor.Status().Grid.Nodes, func(n api.Node) bool { return n.Name == first.Name && len(n.ConfigDiffers) > 0 })
	})
	harness.Eventually(t, "the first node to be the head again", func() bool {
		head := g.Head()
		head.Stop()
		expectKeys(g.Others(head)[0], "ADDED", "REVOKED")
		head.Launch()
		g.AwaitWhole()
		return head != first && g.Head() == first
	})
	expectKeys(editor, "ADDED", "REVOKED")
}
