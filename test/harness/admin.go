package harness

import (
	"encoding/json"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/basaltstore/basalt/daemon/api"
)

// Status returns what `basalt status --json` prints.
func (d *Daemon) Status() (status api.Status) {
	d.t.Helper()
	Must(d.t, json.Unmarshal([]byte(d.Run("status", "--json")), &status))
	return status
}

// AwaitHealth waits until the pool is in a state.
func (d *Daemon) AwaitHealth(health api.Health) {
	d.t.Helper()
	Eventually(d.t, "the pool to be "+string(health), func() bool { return d.Status().Health == health })
}

// Drive returns the member that was last at a path, or the zero Drive.
func (d *Daemon) Drive(path string) api.Drive {
	d.t.Helper()
	for _, drive := range d.Status().Drives {
		if drive.Path == path {
			return drive
		}
	}
	return api.Drive{}
}

// Admin sends a request, such as "GET /metrics", to the admin listener. An empty token sends none.
func (d *Daemon) Admin(route, token, body string) (status int, answer string) {
	d.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequest(method, d.AdminURL+path, strings.NewReader(body))
	Must(d.t, err)
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := d.HTTPClient().Do(request)
	Must(d.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	Must(d.t, err)
	return response.StatusCode, string(text)
}

// Metric returns the value of the first series that has the name and all the labels, each written as `name="value"`.
func (d *Daemon) Metric(name string, labels ...string) (value float64, found bool) {
	d.t.Helper()
	_, metrics := d.Admin(api.RouteMetrics, AdminToken, "")
	for line := range strings.Lines(metrics) {
		found = strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{")
		for _, label := range labels {
			found = found && strings.Contains(line, label)
		}
		if found {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
			Must(d.t, err)
			return value, true
		}
	}
	return 0, false
}
