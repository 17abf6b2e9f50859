package notify

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/sns"
	"github.com/aws/aws-sdk-go-v2/service/sns/types"

	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/remote/outbox"
)

type topic struct {
	*endpoint.Client
	sns *sns.Client
	arn string
}

// NewSNS returns a sender that publishes to the topic whose ARN is urn.
func NewSNS(server endpoint.Server, urn endpoint.URN) (outbox.Sender, error) {
	client, err := endpoint.NewClient(server)
	if err != nil {
		return nil, err
	}
	return &topic{client, sns.New(sns.Options{
		BaseEndpoint: &server.URL, Region: client.Region, Credentials: client.Credentials(), HTTPClient: client, Retryer: aws.NopRetryer{},
	}), string(urn)}, nil
}

func (t *topic) Send(ctx context.Context, messages []outbox.Message, failures []error) {
	outbox.Each(messages, failures, func(m outbox.Message) error {
		input := &sns.PublishInput{TopicArn: &t.arn, Message: new(string(m.Body)), Subject: new("Amazon S3 Notification")}
		if strings.HasSuffix(t.arn, ".fifo") {
			input.MessageGroupId = new(fmt.Sprintf("%x", sha256.Sum256([]byte(m.Subject))))
			input.MessageDeduplicationId = new(fmt.Sprintf("%x", sha256.Sum256(m.Body)))
		}
		_, err := t.sns.Publish(ctx, input)
		// SNS answers 400 when it throttles too, so the status says nothing.
		_, invalid := errors.AsType[*types.InvalidParameterException](err)
		if _, invalidValue := errors.AsType[*types.InvalidParameterValueException](err); invalid || invalidValue {
			return outbox.Refusal{Err: err}
		}
		return err
	})
}
