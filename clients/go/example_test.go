package muster_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"os"

	muster "muster/clients/go"
)

func Example() {
	client, err := muster.New("http://127.0.0.1:7410", muster.Options{Token: os.Getenv("MUSTER_API_TOKEN")})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	question := muster.Question{Hold: os.Getenv("HOLD"), Subject: os.Getenv("DID"), Action: muster.Write}
	answer, err := client.Check(context.Background(), question)
	if err != nil {
		log.Print(err) // The answer is then a denial.
	}
	fmt.Println(answer.Allowed, answer.Reason)
}

func ExampleClient_Middleware() {
	client, err := muster.New("http://127.0.0.1:7410", muster.Options{CacheSize: 10_000})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	mayPush := client.Middleware(func(request *http.Request) (muster.Question, error) {
		did, err := authenticate(request)
		return muster.Question{Hold: "did:web:hold.example.com", Subject: did, Action: muster.Write}, err
	})
	http.Handle("/upload", mayPush(http.HandlerFunc(upload)))
}

// authenticate stands for the hold's own check of a service token.
func authenticate(*http.Request) (did string, err error) {
	return "", http.ErrNotSupported
}

func upload(http.ResponseWriter, *http.Request) {}
