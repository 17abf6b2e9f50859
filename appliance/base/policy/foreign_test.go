package policy

import (
	"fmt"
	"testing"
)

const kmsKey = `"arn:aws:kms:us-east-1:1:key/a"`

func TestOtherServicesAreAcceptedAndMatchNothing(t *testing.T) {
	for elements, applies := range map[string]bool{
		`"Action":"kms:*","Resource":"*"`:                                                           false,
		`"Action":"s3tables:GetObject","Resource":"arn:aws:s3:::b/*"`:                               false,
		`"Action":"s3:GetAccessPoint","Resource":"*"`:                                               false,
		`"Action":"glue:Get*","Resource":"arn:aws:s3:::${glue:Name}"`:                               false,
		`"Action":"*","Resource":` + kmsKey:                                                         false,
		`"Action":"s3:*","Resource":"arn:aws:s3express:::b/*"`:                                      false,
		`"Action":"s3:*","Resource":"arn:aws:s3:us-east-1:1:accesspoint/b/*"`:                       false,
		`"Action":["kms:Decrypt","s3:GetObject"],"Resource":[` + kmsKey + `]`:                       false,
		`"Action":["kms:Decrypt","s3:PutObject"],"Resource":"*"`:                                    false,
		`"Action":["kms:Decrypt","s3:Get*"],"Resource":[` + kmsKey + `,"arn:aws:s3:::b/*"]`:         true,
		`"NotAction":"iam:*","Resource":"*"`:                                                        true,
		`"NotAction":["iam:*","s3:Get*"],"Resource":"*"`:                                            false,
		`"NotAction":"kms:Decrypt","Resource":` + kmsKey:                                            false,
		`"Action":"s3:*","NotResource":` + kmsKey:                                                   true,
		`"Action":"kms:*","NotResource":` + kmsKey:                                                  false,
		`"Action":"s3:*","NotResource":[` + kmsKey + `,"arn:aws:s3:::b/*"]`:                         false,
		`"Condition":{"BinaryEquals":{"aws:ResourceTag/a":"YQ=="}},"Action":"kms:*","Resource":"*"`: false,

		`"Action":"s3:*","Resource":"*","Condition":{"StringLike":{"kms:EncryptionContext:aws:s3:arn":"*"}}`: false,
		`"Action":"s3:*","Resource":"*","Condition":{"StringNotEquals":{"kms:ViaService":"s3"}}`:             true,
		`"Action":"s3:*","Resource":"*","Condition":{"StringEquals":{"aws:PrincipalTag/team":"a"}}`:          false,
	} {
		for name, effect := range map[string]Effect{"Allow": Allow, "Deny": Deny} {
			for _, parse := range []func([]byte) (*Policy, error){ParseGroup, ParseSession} {
				p, err := parse(fmt.Appendf(nil, `{"Statement":{"Effect":%q,%s}}`, name, elements))
				if got := p.Evaluate(get(alice(), "k")).Effect; err != nil || (got == effect) != applies {
					t.Errorf("%s %s: the effect is %d; error %v", name, elements, got, err)
				}
			}
		}
	}
}

func TestAMistakeAboutS3IsRefusedBesideOtherServices(t *testing.T) {
	for _, elements := range []string{
		`"Action":["kms:*","s3:GetObjects"],"Resource":"*"`,
		`"Action":"GetObject","Resource":"*"`,
		`"Action":"kms:*"`,
		`"Action":"kms:*","Resource":[]`,
		`"Action":"kms:*","Resource":"*","Condition":"none"`,
		`"Action":"s3:*","Resource":"arn:aws:s3:us-east-1::b/*"`,
		`"Action":"s3:*","Resource":"arn:aws:*:*:*:*"`,
		`"Action":["kms:*","s3:*"],"Resource":"*","Condition":{"StringEquals":{"aws:usrname":"a"}}`,
		`"Action":"s3:*","Resource":"*","Condition":{"StringEquals":{"ldap:username":"a"}}`,
	} {
		if _, err := ParseGroup([]byte(`{"Statement":{"Effect":"Deny",` + elements + `}}`)); err == nil {
			t.Errorf("%s is accepted", elements)
		}
	}
	for _, text := range []string{
		bucketPolicy("s3:GetObject", "kms:Decrypt"), bucketPolicy(`"arn:aws:s3:::b/*"`, kmsKey), withCondition(`{"Null":{"kms:ViaService":true}}`),
	} {
		if _, err := ParseBucket([]byte(text), "b"); err == nil {
			t.Errorf("a bucket takes %s", text)
		}
	}
}
