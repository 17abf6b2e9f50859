package notify

import (
	"bytes"
	"context"
	"io"
	"net/http"

	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/remote/outbox"
)

type webhook struct{ *endpoint.Client }

// NewWebhook returns a sender that posts each message to a URL. The server's keys, if any, are a name and password.
func NewWebhook(server endpoint.Server) (outbox.Sender, error) {
	client, err := endpoint.NewClient(server)
	return webhook{client}, err
}

func (w webhook) Send(ctx context.Context, messages []outbox.Message, failures []error) {
	outbox.Each(messages, failures, func(m outbox.Message) error { return w.post(ctx, m.Body) })
}

func (w webhook) post(ctx context.Context, body []byte) error {
	ctx, cancel := context.WithTimeout(ctx, endpoint.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, w.URL, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	w.SetPassword(request)
	response, err := w.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode/100 == 2 {
		_, _ = io.CopyN(io.Discard, response.Body, 64<<10) // only so that the connection can be used again
		return nil
	}
	return outbox.WithStatus(endpoint.Failure(response), response.StatusCode)
}
