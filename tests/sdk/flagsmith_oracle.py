"""Writes generated environment documents and contexts, with what Flagsmith makes of them."""

import hashlib
import json
import os
import random
import sys
import uuid

from flag_engine import engine
from flagsmith import Flagsmith, mappers

rng = random.Random(int(os.environ.get("ORACLE_SEED", "1")))

NAMES = [f"flag-{number}" for number in range(12)]
USERS = [
    "u1",
    "u2",
    "é",
    "7",
    "007",
    "1.5",
    "-3",
    "a,b",
    *(f"user{n}" for n in range(12)),
]
TRAITS = [
    *[True, False, None, 0, 1, 7, -7, 10, 2**62, 1.5, -2.5, 7.0, 1e16, 1e-5],
    *[
        "",
        "7",
        "007",
        "-7",
        "1.5",
        "1.50",
        "1e3",
        " 7",
        "true",
        "True",
        "False",
        "None",
        "é",
    ],
    *[
        "pro",
        "PRO",
        "my-pro",
        "1.2.3",
        "1.10.0",
        "1.2.3-beta.2",
        "1.2.3+build",
        "v1.2.3",
        "pro\n",
        "a]",
        "p{x",
    ],
]
OPERANDS = [
    *[
        "",
        "0",
        "1",
        "7",
        " 7 ",
        "+7",
        "1_0",
        "-7",
        "7.0",
        "1.5",
        "1e3",
        "nan",
        "inf",
        "é",
    ],
    *["true", "True", "false", "False", "pro", "ro", "None", "1.2.3"],
    *["1.2.3:semver", "1.9.0:semver", "1.2.3-beta.10:semver", "1.2:semver"],
]
COMPARISONS = [
    *["EQUAL", "NOT_EQUAL", "CONTAINS", "NOT_CONTAINS", "GREATER_THAN", "LESS_THAN"],
    *["GREATER_THAN_INCLUSIVE", "LESS_THAN_INCLUSIVE"],
]
OPERATORS = {
    **dict.fromkeys(COMPARISONS, OPERANDS),
    "REGEX": [
        "pro",
        ".*pro$",
        r"\d+$",
        "(?i)pro",
        "True",
        r"1e\+16",
        r"(.)\1",
        "(?!p)",
        "x|7",
        "[[:alpha:]]+",
        r"pro\Z",
        r"\w+$",
        "[p&&r]",
        "p{x",
        "p{,2}r",
        r"\w{3,255}",
        r"[\w.+-]{1,64}@[\w.-]{1,255}",
        r"[^\W\d]{2,200}$",
        r"pro\s",
    ],
    "IN": [
        "7,pro",
        "1.5,True",
        "007, é",
        '["pro", 7, true]',
        "[7,pro",
        "",
        "u1,user3,7",
    ],
    "MODULO": ["2|0", "2|1", "3|2", "-3|-2", "1|0.5", "2", "a|b", "2|0|1"],
    "PERCENTAGE_SPLIT": ["0", "10", "50", "66.6", "100", "half"],
    "IS_SET": [None],
    "IS_NOT_SET": [None],
    "UNHEARD_OF": ["1"],
}
PROPERTIES = [
    *["a", "b", "c"] * 4,
    *["", "missing", "$.identity.identifier", "$.identity.key", "$.identity.traits.a"],
    *[
        "$.identity.traits['b']",
        "$.environment.name",
        "$.environment.key",
        "$.identity",
        "$.!",
    ],
]


def new_uuid():
    return str(uuid.UUID(int=rng.getrandbits(128)))


def value():
    return rng.choice(
        [None, True, 7, "7", 1.5, "pro", '{"rpm": 5}', f"v{rng.randrange(1000)}"]
    )


def variant(has_id):
    return {
        "id": rng.randrange(1, 50) if has_id else None,
        "mv_fs_value_uuid": new_uuid(),
        "percentage_allocation": rng.choice([0, 12.5, 25, 33.3]),
        "multivariate_feature_option": {
            "value": value(),
            "key": rng.choice([None, "pro"]),
        },
    }


def state(name):
    has_ids = rng.random() < 0.7
    variants = [variant(has_ids) for _ in range(rng.choice([0, 0, 0, 1, 3]))]
    return {
        "feature": {"id": NAMES.index(name), "name": name},
        "enabled": rng.random() < 0.5,
        "feature_state_value": value(),
        "django_id": rng.choice([None, rng.randrange(1, 10_000)]),
        "featurestate_uuid": new_uuid(),
        "multivariate_feature_state_values": variants,
        "feature_segment": rng.choice([None, {"priority": rng.randrange(4)}]),
    }


def condition(depends):
    operator = rng.choice(list(OPERATORS))
    subject = rng.choice(PROPERTIES)
    if depends and rng.random() < 0.4:
        name, part = (
            rng.choice([*NAMES, "absent"]),
            rng.choice(["enabled", "value", "variant"]),
        )
        subject = rng.choice([f"$.flags.{name}.{part}", f'$.flags["{name}"].{part}'])
    return {
        "operator": operator,
        "property_": subject,
        "value": rng.choice(OPERATORS[operator]),
    }


def rule(depends, depth=0):
    return {
        "type": rng.choice(["ALL", "ANY", "ANY", "NONE"]),
        "conditions": [
            condition(depends) for _ in range(rng.choice([0, 1, 1, 1, 2, 3]))
        ],
        "rules": [
            rule(depends, depth + 1)
            for _ in range(rng.choice([0, 0, 1, 2]) * (depth < 2))
        ],
    }


def states(most):
    return [state(name) for name in rng.sample(NAMES, rng.randint(0, most))]


def document(revision, depends):
    segments = [
        {
            "id": number,
            "name": "segment",
            "rules": [rule(depends) for _ in range(rng.choice([0, 1, 1, 1, 1, 2]))],
            "feature_states": states(4),
        }
        for number in rng.sample(range(1000), 10)
    ]
    marker = state(NAMES[0]) | {
        "feature": {"id": 99, "name": "revision"},
        "feature_state_value": revision,
        "multivariate_feature_state_values": [],
    }
    return {
        "api_key": "client-key",
        "name": "pro",
        "updated_at": "2024-12-26T16:18:08.760000+00:00",
        "feature_states": [*map(state, NAMES), marker],
        "project": {"segments": segments},
        "identity_overrides": [
            {"identifier": user, "identity_features": states(3)}
            for user in rng.sample(USERS, 4)
        ],
    }


class Offline:
    def __init__(self, document):
        self.document = document

    def get_environment(self):
        return self.document


def by_sdk(document, user, traits):
    sdk = Flagsmith(offline_mode=True, offline_handler=Offline(document))
    flags = (
        sdk.get_identity_flags(user, traits) if user else sdk.get_environment_flags()
    )
    return [(flag.feature_name, flag.enabled, flag.value) for flag in flags.all_flags()]


def by_engine(document, user, traits):
    """The SDK hands its engine one flag at a time, so none can depend on another. The API doesn't."""
    context = mappers.map_environment_document_to_context(document)
    context = mappers.map_context_and_identity_data_to_context(context, user, traits)
    flags = engine.get_evaluation_result(context)["flags"].values()
    return [(flag["name"], flag["enabled"], flag["value"]) for flag in flags]


def with_overrides_applied(document, user):
    """The API looks an override up by its exact identifier, and keeps its variants. The SDK does neither."""
    own = [
        state | {"feature_segment": {"priority": -1}}
        for identity in document["identity_overrides"]
        if identity["identifier"] == user
        for state in identity["identity_features"]
    ]
    everyone = {"type": "ALL", "conditions": [], "rules": []}
    segment = {"id": 1000, "name": "own", "rules": [everyone], "feature_states": own}
    return document | {
        "project": {"segments": [*document["project"]["segments"], segment]},
        "identity_overrides": [],
    }


def made_up_identifier(traits):
    """What the API calls an identity that has traits and no identifier."""
    text = "".join(f"{k}{v}" for k, v in sorted(traits.items()) if v is not None)
    return hashlib.sha256(text.encode()).hexdigest() if text else None


def probe(document, depends):
    user = rng.choice([None, *USERS])
    own, custom = (
        {name: rng.choice(TRAITS) for name in names} for names in ("ab", "c")
    )
    identifier = user or made_up_identifier(own | custom)
    evaluate = by_engine if depends and identifier else by_sdk
    flags = evaluate(with_overrides_applied(document, user), identifier, own | custom)
    return {
        "context": {"user_id": user, **own, "custom": custom},
        "snapshot": {
            "type": "snapshot",
            "flags": {name: enabled for name, enabled, _ in flags},
            "configs": {name: value for name, _, value in flags if value is not None},
        },
    }


def case(revision):
    depends = revision % 3 == 0
    generated = document(revision, depends)
    return {
        "document": generated,
        "probes": [probe(generated, depends) for _ in range(25)],
    }


with open(sys.argv[1], "w") as file:
    json.dump(
        [case(n) for n in range(int(os.environ.get("ORACLE_DOCUMENTS", "150")))], file
    )
