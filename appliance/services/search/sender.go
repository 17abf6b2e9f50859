package search

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/basaltstore/basalt/appliance/endpoint"
	"github.com/basaltstore/basalt/appliance/outbox"
)

const maxAnswer = 8 << 20

type index struct {
	*endpoint.Client
	bulk   string
	amazon bool // requests are signed with SigV4, not with a password
}

// NewSender returns a sender that uses the bulk API of the index that urn names.
// The type at the URN's end is ignored: current servers have none.
func NewSender(server endpoint.Server, urn endpoint.URN) (outbox.Sender, error) {
	path := strings.Split(urn.Resource(), "/")
	if len(path) < 3 || path[len(path)-2] == "" {
		return nil, errors.New("the URN must end in domain/index/type")
	}
	server.Region = cmp.Or(server.Region, urn.Region())
	client, err := endpoint.NewClient(server)
	if err != nil {
		return nil, err
	}
	bulk, err := url.JoinPath(server.URL, url.PathEscape(path[len(path)-2]), "_bulk")
	return &index{client, bulk, strings.HasPrefix(string(urn), "arn:aws") && server.AccessKey != ""}, err
}

// outcome is what a server says about one action of a bulk request.
type outcome struct {
	Status int
	Error  *struct{ Type, Reason string }
}

func (o outcome) failure() error {
	if o.Error == nil && o.Status/100 == 2 {
		return nil
	}
	why := ""
	if o.Error != nil {
		why = o.Error.Type + ": " + o.Error.Reason
	}
	err := fmt.Errorf("the index answered %d %.300q", o.Status, why)
	if endpoint.BlamesRequest(o.Status) {
		return outbox.Refusal{Err: err}
	}
	return err
}

func (x *index) Send(ctx context.Context, messages []outbox.Message, failures []error) {
	var body []byte
	for _, m := range messages {
		body = append(body, m.Body...)
	}
	items, err := x.post(ctx, body)
	if outbox.Refused(err) && len(messages) > 1 { // too large, or spoilt by one document
		half := len(messages) / 2
		x.Send(ctx, messages[:half], failures[:half])
		x.Send(ctx, messages[half:], failures[half:])
		return
	}
	if err == nil && len(items) != len(messages) {
		err = fmt.Errorf("the index answered for %d of %d documents", len(items), len(messages))
	}
	for i := range failures {
		switch {
		case err != nil:
			failures[i] = err
		case items[i].Delete == nil:
			failures[i] = items[i].Index.failure()
		case items[i].Delete.Status != http.StatusNotFound: // what is absent needs no deleting
			failures[i] = items[i].Delete.failure()
		}
	}
}

type item struct {
	Index  outcome
	Delete *outcome
}

func (x *index) post(ctx context.Context, body []byte) ([]item, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*endpoint.Patience)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, x.bulk, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/x-ndjson")
	if !x.amazon {
		x.SetPassword(request)
	} else if err := v4.NewSigner().SignHTTP(ctx, aws.Credentials{AccessKeyID: x.AccessKey, SecretAccessKey: x.SecretKey},
		request, fmt.Sprintf("%x", sha256.Sum256(body)), "es", x.Region, time.Now()); err != nil {
		return nil, err
	}
	response, err := x.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if endpoint.BlamesRequest(response.StatusCode) {
		return nil, outbox.Refusal{Err: endpoint.Failure(response)}
	}
	if response.StatusCode != http.StatusOK {
		return nil, endpoint.Failure(response)
	}
	var answer struct{ Items []item }
	if err := json.NewDecoder(io.LimitReader(response.Body, maxAnswer)).Decode(&answer); err != nil {
		return nil, fmt.Errorf("the answer is not that of a bulk request: %w", err)
	}
	return answer.Items, nil
}
