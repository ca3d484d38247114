package muster

import (
	"net/http"
	"strings"
	"testing"
)

func TestChecksAgainstMuster(t *testing.T) {
	server := needServer(t)
	crew, client := newCrew(t), server.client(t)
	untilReason(t, client, crew.push, "member")

	anonymous := Question{Hold: crew.hold, Subject: Anonymous, Action: Read}
	admin := Question{Hold: crew.hold, Subject: crew.member.DID, Action: Admin}

	t.Run("an answer has its fields", func(t *testing.T) {
		answer, err := client.Check(background, crew.push)
		must(t, err)

		rule := "at://" + crew.owner.DID + "/io.atcr.hold.crew/member"
		if !answer.Allowed || answer.Rule != rule || answer.Seq == 0 || answer.ValidUntil.IsZero() {
			t.Fatalf("got %+v", answer)
		}
	})

	t.Run("a denial is not an error", func(t *testing.T) {
		expectAnswer(t, client, anonymous, false, "no-grant")
		expectAnswer(t, client, admin, false, "no-grant")
	})

	t.Run("a full batch keeps its order", func(t *testing.T) {
		questions := make([]Question, maxBatchSize)
		for index := range questions {
			questions[index] = []Question{crew.push, anonymous, admin}[index%3]
		}

		answers, err := client.CheckMany(background, questions)
		must(t, err)
		for index, question := range questions {
			if answers[index].Allowed != (question == crew.push) || answers[index].Seq != answers[0].Seq {
				t.Fatalf("answer %d is %+v", index, answers[index])
			}
		}
	})

	t.Run("a wrong token is refused", func(t *testing.T) {
		stranger := connect(t, "http://"+server.address, Options{Token: "wrong"}, defaultTiming)

		answer, err := stranger.Check(background, crew.push)
		failure := expectError(t, err, Refused, answer)
		if failure.Status != http.StatusUnauthorized || failure.Name != "AuthenticationRequired" {
			t.Fatalf("got %+v", failure)
		}
	})

	t.Run("one malformed question denies a batch", func(t *testing.T) {
		malformed := Question{Hold: "not a hold", Subject: Anonymous, Action: Read}

		answers, err := client.CheckMany(background, []Question{crew.push, malformed})
		expectError(t, err, Refused, answers[0], answers[1])
	})

	t.Run("a subject cannot add parameters", func(t *testing.T) {
		question := admin
		question.Subject = crew.owner.DID + "&minSeq=0"

		answer, err := client.Check(background, question)
		expectError(t, err, Refused, answer)
	})
}

func TestInvalidInputIsNotSent(t *testing.T) {
	url := startFake(t, func(http.ResponseWriter, *http.Request) { t.Error("a request was sent") })
	client := connect(t, url, Options{}, defaultTiming)

	for _, question := range []Question{
		{Subject: someQuestion.Subject, Action: Read},
		{Hold: someQuestion.Hold, Subject: someQuestion.Subject},
		{Hold: someQuestion.Hold, Action: Read},
		{Hold: someQuestion.Hold, Subject: " ", Action: Read},
		{Hold: someQuestion.Hold, Subject: "@", Action: Read},
		{Hold: strings.Repeat("x", maxNameBytes+1), Subject: Anonymous, Action: Read},
	} {
		answer, err := client.Check(background, question)
		expectError(t, err, InvalidInput, answer)

		answers, err := client.CheckMany(background, []Question{someQuestion, question})
		expectError(t, err, InvalidInput, answers...)
	}

	var tooMany []Question
	for len(tooMany) <= maxBatchSize {
		tooMany = append(tooMany, someQuestion)
	}
	answers, err := client.CheckMany(background, tooMany)
	expectError(t, err, InvalidInput, answers...)

	_, err = client.CheckMany(background, nil)
	must(t, err)
}

func TestInvalidSettingsAreRefused(t *testing.T) {
	for _, url := range []string{"", "localhost:1", "ftp://localhost", "http://", "http://localhost?", "http://a:b@localhost"} {
		_, err := New(url, Options{})
		expectError(t, err, InvalidInput)
	}

	for _, options := range []Options{{Timeout: -1}, {CacheSize: -1}} {
		_, err := New("http://localhost", options)
		expectError(t, err, InvalidInput)
	}
}
