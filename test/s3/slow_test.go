package s3

import (
	"fmt"
	"io"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func TestStalledClientsDoNotHoldTheMemoryBudget(t *testing.T) {
	_, c := serve(t, harness.Options{Pool: `memory = "64MiB"`})
	const clients, unsigned = 24, "X-Amz-Content-Sha256: UNSIGNED-PAYLOAD"
	body := noise(1, 12*mib)
	c.ok("PUT /bkt/k", body)
	var upload, download exchange
	for i := range clients {
		upload = c.sendHead(c.signed(fmt.Sprint("PUT /bkt/stalled", i), body, unsigned))
		_, err := io.WriteString(upload, body[:mib])
		harness.Must(t, err)
		download = c.sendHead(c.signed("GET /bkt/k", ""))
		download.expect("200")
	}
	c.ok("PUT /bkt/meanwhile", body)
	c.holds("/bkt/meanwhile", body)

	// The others got through while these were still connected, not because they had timed out.
	_, err := io.WriteString(upload, body[mib:])
	harness.Must(t, err)
	upload.expect("200")
	c.holds(fmt.Sprint("/bkt/stalled", clients-1), body)
	got := make([]byte, len(body))
	if _, err := io.ReadFull(download.lines, got); err != nil || string(got) != body {
		t.Fatalf("the resumed download differs: %v", err)
	}
}
