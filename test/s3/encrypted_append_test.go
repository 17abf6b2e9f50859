package s3

import (
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func TestAPolicyThatDemandsEncryptionGetsItFromAnAppend(t *testing.T) {
	const encrypted = "X-Amz-Server-Side-Encryption: AES256"
	_, c := serve(t, harness.Options{Extra: withKeyFile})
	c.ok("PUT /bkt/log", "start")
	c.ok("PUT /bkt?policy", `{"Statement": [{"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject", "Resource": "arn:aws:s3:::bkt/*",
		"Condition": {"StringNotEquals": {"s3:x-amz-server-side-encryption": "AES256"}}}]}`)

	c.do("PUT /bkt/log", "end", "X-Amz-Write-Offset-Bytes: 5").is(403, "AccessDenied")
	c.ok("PUT /bkt/log", "end", "X-Amz-Write-Offset-Bytes: 5", encrypted).has(encrypted)
	c.holds("/bkt/log", "startend").has(encrypted)
}
